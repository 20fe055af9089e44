//! What the host's registers hold.
//!
//! | Host | Use |
//! | --- | --- |
//! | `rbp` | the hart |
//! | `rbx` | the selected view's TLB |
//! | `r15` | the budget |
//! | `rsp` | the stack of the guest's calls |
//! | `rax` | a host pointer into guest memory, or the target of a jump |
//! | `rcx`, `xmm0`, `xmm1` | scratch, within one guest instruction |
//! | the rest | guest registers, the same in all code; the others stay in the hart |

use std::mem::offset_of;

use super::assembler::Place;
use super::frame::field;
use crate::riscv::hart::Hart;

pub(super) const RAX: u8 = 0;
pub(super) const RCX: u8 = 1;
pub(super) const XMM0: u8 = 0;
pub(super) const XMM1: u8 = 1;

/// Guest and host numbers. Compilers favour `sp`, `s0` to `s2` and `a0` to `a5`.
pub(super) const PINNED: [(u8, u8); 10] =
    [(2, 6), (8, 7), (9, 8), (10, 9), (11, 10), (12, 11), (13, 12), (14, 13), (15, 14), (18, 2)];

/// The guest registers in `xmm2` and up: `ft0` to `ft3`, `fs0` to `fs3` and `fa0` to `fa5`.
#[rustfmt::skip]
pub(super) const PINNED_FLOATS: [(u8, u8); 14] = [
    (0, 2), (1, 3), (2, 4), (3, 5), (8, 6), (9, 7), (18, 8), (19, 9),
    (10, 10), (11, 11), (12, 12), (13, 13), (14, 14), (15, 15),
];

/// Integer register `n` in the hart. That of `x0` always holds zero.
pub(super) const fn home(n: u8) -> Place {
    field(offset_of!(Hart, x) + 8 * n as usize)
}

pub(super) const fn float_home(n: u8) -> Place {
    field(offset_of!(Hart, f) + 8 * n as usize)
}

/// Where each guest register is while generated code runs.
#[derive(Clone, Copy)]
pub(super) struct Registers {
    integer: [Place; 32],
    float: [Place; 32],
}

impl Registers {
    pub fn standard() -> Self {
        let mut integer = std::array::from_fn(|n| home(n as u8));
        let mut float = std::array::from_fn(|n| float_home(n as u8));
        for (places, pinned) in [(&mut integer, &PINNED[..]), (&mut float, &PINNED_FLOATS[..])] {
            for &(guest, host) in pinned {
                places[usize::from(guest)] = Place::Register(host);
            }
        }
        Self { integer, float }
    }

    pub fn x(&self, n: u8) -> Place {
        self.integer[usize::from(n)]
    }

    pub fn f(&self, n: u8) -> Place {
        self.float[usize::from(n)]
    }
}
