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
//! | the rest | guest registers, the same ones between any two blocks; the others stay in the hart |

use std::mem::offset_of;

use dynasmrt::DynasmApi;

use super::assembler::{Assembler, Place};
use super::frame::field;
use crate::embra::allocation::Loan;
use crate::embra::liveness::Needs;
use crate::riscv::hart::Hart;
use crate::riscv::instruction::Instruction;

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

/// What a host register holds, compared with its guest register's place in the hart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Same,
    Newer,
    /// Nothing yet: the current instruction is about to write it.
    Undefined,
}

/// Where each guest register is, at one point of the generated code.
pub(super) struct Registers {
    integer: [Place; 32],
    float: [Place; 32],
    /// The guest register in each host register of [`PINNED`].
    slots: [(u8, Contents); PINNED.len()],
    any_lent: bool,
}

impl Registers {
    /// The places at the start and the end of every block.
    pub fn standard() -> Self {
        let mut integer = std::array::from_fn(|n| home(n as u8));
        let mut float = std::array::from_fn(|n| float_home(n as u8));
        for (places, pinned) in [(&mut integer, &PINNED[..]), (&mut float, &PINNED_FLOATS[..])] {
            for &(guest, host) in pinned {
                places[usize::from(guest)] = Place::Register(host);
            }
        }
        let slots = PINNED.map(|(guest, _)| (guest, Contents::Newer));
        Self { integer, float, slots, any_lent: false }
    }

    pub fn x(&self, n: u8) -> Place {
        self.integer[usize::from(n)]
    }

    pub fn f(&self, n: u8) -> Place {
        self.float[usize::from(n)]
    }

    /// Carries out `loan` for `instruction`, before which only `needs` matter.
    pub fn lend(
        &mut self,
        asm: &mut Assembler,
        loan: Loan,
        instruction: Instruction,
        needs: Needs,
    ) {
        let (Loan { slot, guest, .. }, [rs1, rs2, rd]) = (loan, instruction.integer_registers());
        if self.x(guest) != home(guest) {
            return;
        }
        let ((evicted, contents), host) = (self.slots[slot], PINNED[slot].1);
        if contents == Contents::Newer && needs.includes(evicted) {
            x86!(asm; mov M(home(evicted)), R(host));
        }
        let overwritten = guest == rd && guest != rs1 && guest != rs2;
        if !overwritten {
            x86!(asm; mov R(host), M(home(guest)));
        }
        self.slots[slot] = (guest, if overwritten { Contents::Undefined } else { Contents::Same });
        self.integer[usize::from(evicted)] = home(evicted);
        self.integer[usize::from(guest)] = Place::Register(host);
        self.any_lent = true;
    }

    /// Notes that `instruction` has been executed.
    pub fn executed(&mut self, instruction: Instruction) {
        if self.any_lent {
            let [.., rd] = instruction.integer_registers();
            let written = self.slots.iter_mut().filter(|slot| slot.0 == rd);
            written.for_each(|slot| slot.1 = Contents::Newer);
        }
    }

    /// Goes back to the standard places for good.
    pub fn end_loans(&mut self, asm: &mut Assembler) {
        if self.any_lent {
            self.suspend_loans(asm);
            *self = Self::standard();
        }
    }

    /// Goes to the standard places, on a path that leaves the block.
    pub fn suspend_loans(&self, asm: &mut Assembler) {
        for ((guest, contents), (_, host)) in self.lent() {
            if contents == Contents::Newer {
                x86!(asm; mov M(home(guest)), R(host));
            }
        }
        self.lent().for_each(|(_, (resident, host))| x86!(asm; mov R(host), M(home(resident))));
    }

    /// Comes back from a request, after which the hart has every register.
    pub fn resume_loans(&self, asm: &mut Assembler) {
        self.lent().for_each(|((guest, _), (_, host))| x86!(asm; mov R(host), M(home(guest))));
    }

    /// The slots that do not hold their residents, each with its entry in [`PINNED`].
    fn lent(&self) -> impl Iterator<Item = ((u8, Contents), (u8, u8))> {
        let slots = &self.slots[..if self.any_lent { PINNED.len() } else { 0 }];
        (slots.iter().copied().zip(PINNED))
            .filter(|&((guest, contents), pin)| guest != pin.0 || contents == Contents::Undefined)
    }
}
