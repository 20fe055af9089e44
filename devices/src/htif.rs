//! The host-target interface of bare RISC-V test programs: two words of RAM, `tohost` and
//! `fromhost`, through which a program prints and exits.
//!
//! A command is a device (8 bits), an operation (8) and a payload (48). A program may store it as
//! two halves in either order, or store the low half alone; half a `putchar` looks like an exit.
//! So a command is taken when both halves have been stored, or when the second fails to come.

use std::ops::Range;

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{BusError, Context, Cycles, Device, PhysAddr, Ram, Request};
use serde::{Deserialize, Serialize};

const PAYLOAD_BITS: u32 = 48;
/// Device 0, operation 0: an odd payload is an exit, and an even one points to a system call.
const SYSTEM: u64 = 0x0000;
/// Device 1, operation 1.
const PUTCHAR: u64 = 0x0101;
/// Set in the answer to [`PUTCHAR`], beside the character.
const PUTCHAR_DONE: u64 = 0x100;

const SYS_WRITE: u64 = 64;
const SYS_EXIT: u64 = 93;
const EBADF: i64 = 9;
const EFAULT: i64 = 14;
const ENOSYS: i64 = 38;
/// A longer `write` is a short one.
const MAX_WRITE: u64 = 1 << 20;

/// How long half a command waits for the other half.
const PATIENCE: Cycles = Cycles(1000);
const PATIENCE_EVENT: u32 = 0;
const ALL_BYTES: u8 = 0xff;

/// The interface. It has no registers: the board makes it snoop on `tohost`. It prints on
/// channel 0.
pub struct Htif {
    tohost: PhysAddr,
    fromhost: Option<PhysAddr>,
    state: State,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    /// The bytes of `tohost` that have been stored since the last command, a bit each.
    stored: u8,
}

impl Htif {
    /// An interface at these words. A program that wants no answers needs no `fromhost`.
    pub fn new(tohost: PhysAddr, fromhost: Option<PhysAddr>) -> Self {
        Self { tohost, fromhost, state: State::default() }
    }

    fn take_command(&mut self, context: &mut Context) {
        self.state.stored = 0;
        context.schedule(PATIENCE_EVENT, Cycles::NEVER);
        let Some([command @ 1..=u64::MAX]) = load(context.ram(), self.tohost) else { return };
        store(context.ram(), self.tohost, 0);

        let (operation, payload) = (command >> PAYLOAD_BITS, command % (1 << PAYLOAD_BITS));
        let answer = match operation {
            SYSTEM if payload & 1 != 0 => {
                return context.request(Request::PowerOff { status: payload >> 1 });
            }
            SYSTEM => {
                system_call(PhysAddr(payload), context);
                1
            }
            PUTCHAR => {
                context.send(0, &[payload as u8]);
                PUTCHAR_DONE | u64::from(payload as u8)
            }
            _ => return,
        };
        if let Some(fromhost) = self.fromhost {
            store(context.ram(), fromhost, operation << PAYLOAD_BITS | answer);
        }
    }
}

/// Serves the call whose number and arguments are at `block`. The result replaces the number.
fn system_call(block: PhysAddr, context: &mut Context) {
    let result = match load(context.ram(), block) {
        Some([SYS_WRITE, 1 | 2, buffer, length]) => {
            match context.ram().read(PhysAddr(buffer), length.min(MAX_WRITE)).map(<[u8]>::to_vec) {
                Ok(bytes) => {
                    context.send(0, &bytes);
                    bytes.len() as i64
                }
                Err(_) => -EFAULT,
            }
        }
        Some([SYS_WRITE, ..]) => -EBADF,
        Some([SYS_EXIT, status, ..]) => return context.request(Request::PowerOff { status }),
        Some(_) => -ENOSYS,
        None => return,
    };
    store(context.ram(), block, result as u64);
}

fn load<const N: usize>(ram: &Ram, address: PhysAddr) -> Option<[u64; N]> {
    let (words, _) = ram.read(address, 8 * N as u64).ok()?.as_chunks();
    Some(std::array::from_fn(|index| u64::from_le_bytes(words[index])))
}

/// A word outside RAM has no reader, so it is dropped.
fn store(ram: &mut Ram, address: PhysAddr, word: u64) {
    let _ = ram.write(address, &word.to_le_bytes());
}

impl Device for Htif {
    fn kind(&self) -> &'static str {
        "htif"
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        self.state = state.read()?;
        Ok(())
    }

    fn read(&mut self, _offset: u64, _size: u64, _context: &mut Context) -> Result<u64, BusError> {
        Err(BusError)
    }

    fn write(&mut self, _: u64, _: u64, _: u64, _: &mut Context) -> Result<(), BusError> {
        Err(BusError)
    }

    fn reset(&mut self, _context: &mut Context) {
        self.state = State::default();
    }

    fn event(&mut self, _token: u32, context: &mut Context) {
        self.take_command(context);
    }

    fn snooped(&mut self, written: Range<usize>, context: &mut Context) {
        let bytes = written.fold(0, |bytes, byte| bytes | 1 << byte);
        // A program that stores the same half again is not going to store the other.
        let repeated = self.state.stored & bytes != 0;
        self.state.stored |= bytes;
        if repeated || self.state.stored == ALL_BYTES {
            self.take_command(context);
        } else {
            context.schedule(PATIENCE_EVENT, context.now() + PATIENCE);
        }
    }
}
