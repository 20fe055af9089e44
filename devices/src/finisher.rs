//! SiFive's test finisher: one register that switches the machine off or resets it.

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{BusError, Context, Device, Request};

/// The finisher. The low 16 bits of a write are the command, and the next 16 a failure's status.
pub struct Finisher;

impl Finisher {
    /// The length of the register range.
    pub const SIZE: u64 = 0x1000;
    /// The command that powers off with status 0.
    pub const PASS: u16 = 0x5555;
    /// The command that powers off with a status other than 0.
    pub const FAIL: u16 = 0x3333;
    /// The command that reboots.
    pub const RESET: u16 = 0x7777;
}

impl Device for Finisher {
    fn kind(&self) -> &'static str {
        "finisher"
    }

    fn state(&self) -> Plain {
        Plain::of(&())
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        state.read()
    }

    fn read(&mut self, _offset: u64, _size: u64, _context: &mut Context) -> Result<u64, BusError> {
        Ok(0)
    }

    fn write(
        &mut self,
        offset: u64,
        _size: u64,
        value: u64,
        context: &mut Context,
    ) -> Result<(), BusError> {
        // A failure that gives no status must not pass for a success.
        let status = u64::from((value >> 16) as u16).max(1);
        match (offset, value as u16) {
            (0, Self::PASS) => context.request(Request::PowerOff { status: 0 }),
            (0, Self::FAIL) => context.request(Request::PowerOff { status }),
            (0, Self::RESET) => context.request(Request::Reboot),
            _ => {}
        }
        Ok(())
    }

    fn reset(&mut self, _context: &mut Context) {}
}
