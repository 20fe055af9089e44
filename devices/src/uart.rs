//! A 16550A serial port.
//!
//! Sending takes no time. The far end of the line is patient: it keeps each byte until the guest
//! has read it, so neither a full FIFO nor a cleared one loses input.
//!
//! Drivers also empty the receiver by reading it blindly, once, after setting up the line. So a
//! write to FCR or LCR makes the far end wait until the guest shows that it is listening, by
//! enabling the receive interrupt or by polling LSR a second time.

use std::collections::VecDeque;
use std::time::Duration;

use orrery_machine::state::{InvalidState, Plain, byte_queue};
use orrery_machine::{BusError, Context, Device};
use serde::{Deserialize, Serialize};

/// Register offsets. DLL and DLM replace the first two while [`lcr::DIVISOR_LATCH`] is set.
mod register {
    pub const DATA: u64 = 0;
    pub const IER: u64 = 1;
    pub const IIR_FCR: u64 = 2;
    pub const LCR: u64 = 3;
    pub const MCR: u64 = 4;
    pub const LSR: u64 = 5;
    pub const MSR: u64 = 6;
    pub const SCRATCH: u64 = 7;
}

mod ier {
    pub const RECEIVED: u8 = 1 << 0;
    pub const TRANSMITTER_EMPTY: u8 = 1 << 1;
    pub const LINE_STATUS: u8 = 1 << 2;
    pub const MODEM_STATUS: u8 = 1 << 3;
    pub const ALL: u8 = 0x0f;
}

mod iir {
    pub const MODEM_STATUS: u8 = 0x0;
    pub const NONE: u8 = 0x1;
    pub const TRANSMITTER_EMPTY: u8 = 0x2;
    pub const RECEIVED: u8 = 0x4;
    pub const LINE_STATUS: u8 = 0x6;
    pub const TIMEOUT: u8 = 0xc;
    pub const FIFOS_ENABLED: u8 = 0xc0;
}

mod fcr {
    pub const ENABLE: u8 = 1 << 0;
    pub const CLEAR_RECEIVER: u8 = 1 << 1;
    pub const TRIGGER_SHIFT: u8 = 6;
    pub const TRIGGER_LEVELS: [usize; 4] = [1, 4, 8, 14];
}

mod lcr {
    pub const BREAK: u8 = 1 << 6;
    pub const DIVISOR_LATCH: u8 = 1 << 7;
}

mod mcr {
    pub const DTR: u8 = 1 << 0;
    pub const RTS: u8 = 1 << 1;
    pub const OUT1: u8 = 1 << 2;
    pub const OUT2: u8 = 1 << 3;
    pub const LOOPBACK: u8 = 1 << 4;
    pub const ALL: u8 = 0x1f;
}

mod lsr {
    pub const DATA_READY: u8 = 1 << 0;
    pub const OVERRUN: u8 = 1 << 1;
    pub const BREAK: u8 = 1 << 4;
    pub const HOLDING_EMPTY: u8 = 1 << 5;
    pub const TRANSMITTER_EMPTY: u8 = 1 << 6;
}

mod msr {
    pub const CTS: u8 = 1 << 4;
    pub const DSR: u8 = 1 << 5;
    pub const RING: u8 = 1 << 6;
    pub const CARRIER: u8 = 1 << 7;
    /// How far below each input the bit that records its change is.
    pub const CHANGE_SHIFT: u8 = 4;
}

const FIFO_SIZE: usize = 16;
/// The reads of LSR that tell a driver that polls from one that is clearing the receiver.
const POLLS_TO_LISTEN: u8 = 2;
/// The pause between FIFO loads of a long input. Without one the guest would never leave its
/// interrupt handler, and would overflow its own buffers.
const REFILL_DELAY: Duration = Duration::from_micros(100);
const REFILL_EVENT: u32 = 0;

/// A 16550A with byte-wide registers. Its input and output are channel 0.
#[derive(Default)]
pub struct Uart {
    state: State,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    ier: u8,
    fcr: u8,
    lcr: u8,
    mcr: u8,
    scratch: u8,
    divisor: [u8; 2],
    /// The bits of LSR that reading it clears.
    line_errors: u8,
    /// The bits of MSR that reading it clears.
    modem_changes: u8,
    /// The transmitter has become empty, and IIR has not reported it yet.
    transmitter_emptied: bool,
    /// What the port has sent to itself.
    #[serde(with = "byte_queue")]
    looped: VecDeque<u8>,
    /// All unread input from outside.
    #[serde(with = "byte_queue")]
    input: VecDeque<u8>,
    /// How many bytes at the front of `input` have reached the FIFO.
    arrived: usize,
    /// The reads of LSR for which the far end still waits.
    polls_awaited: u8,
}

impl State {
    fn fifos_enabled(&self) -> bool {
        self.fcr & fcr::ENABLE != 0
    }

    fn capacity(&self) -> usize {
        if self.fifos_enabled() { FIFO_SIZE } else { 1 }
    }

    fn loopback(&self) -> bool {
        self.mcr & mcr::LOOPBACK != 0
    }

    fn divisor_latched(&self) -> bool {
        self.lcr & lcr::DIVISOR_LATCH != 0
    }

    /// The number of bytes that the guest can read now.
    fn readable(&self) -> usize {
        let listening = self.polls_awaited == 0 && !self.loopback();
        self.looped.len() + if listening { self.arrived } else { 0 }
    }

    fn refill(&mut self) {
        self.arrived = self.input.len().min(self.capacity());
    }

    fn modem_inputs(&self) -> u8 {
        const WIRES: [(u8, u8); 4] = [
            (mcr::RTS, msr::CTS),
            (mcr::DTR, msr::DSR),
            (mcr::OUT1, msr::RING),
            (mcr::OUT2, msr::CARRIER),
        ];
        if !self.loopback() {
            return msr::CTS | msr::DSR | msr::CARRIER;
        }
        WIRES.iter().filter(|(output, _)| self.mcr & output != 0).map(|(_, input)| input).sum()
    }

    /// The most urgent enabled cause of an interrupt.
    fn cause(&self) -> u8 {
        let enabled = |bit| self.ier & bit != 0;
        if enabled(ier::LINE_STATUS) && self.line_errors != 0 {
            iir::LINE_STATUS
        } else if enabled(ier::RECEIVED) && self.readable() > 0 {
            // Characters take no time, so neither do the four that make a timeout.
            let trigger = fcr::TRIGGER_LEVELS[usize::from(self.fcr >> fcr::TRIGGER_SHIFT)];
            if self.readable() < trigger { iir::TIMEOUT } else { iir::RECEIVED }
        } else if enabled(ier::TRANSMITTER_EMPTY) && self.transmitter_emptied {
            iir::TRANSMITTER_EMPTY
        } else if enabled(ier::MODEM_STATUS) && self.modem_changes != 0 {
            iir::MODEM_STATUS
        } else {
            iir::NONE
        }
    }

    fn read_data(&mut self, context: &mut Context) -> u8 {
        if self.readable() == 0 {
            return 0;
        }
        if let Some(byte) = self.looped.pop_front() {
            return byte;
        }
        self.arrived -= 1;
        if self.arrived == 0 && self.input.len() > 1 {
            let delay = context.timebase().clock().cycles(REFILL_DELAY);
            context.schedule(REFILL_EVENT, context.now() + delay);
        }
        self.input.pop_front().expect("what has arrived is part of the input")
    }

    fn read_iir(&mut self) -> u8 {
        let cause = self.cause();
        if cause == iir::TRANSMITTER_EMPTY {
            self.transmitter_emptied = false;
        }
        cause | if self.fifos_enabled() { iir::FIFOS_ENABLED } else { 0 }
    }

    fn read_lsr(&mut self) -> u8 {
        self.polls_awaited = self.polls_awaited.saturating_sub(1);
        let ready = if self.readable() > 0 { lsr::DATA_READY } else { 0 };
        ready | std::mem::take(&mut self.line_errors) | lsr::HOLDING_EMPTY | lsr::TRANSMITTER_EMPTY
    }

    fn write_data(&mut self, byte: u8, context: &mut Context) {
        if self.loopback() {
            self.loop_back(byte);
        } else {
            context.send(0, &[byte]);
        }
        self.transmitter_emptied = true;
    }

    fn loop_back(&mut self, byte: u8) {
        if self.looped.len() < self.capacity() {
            return self.looped.push_back(byte);
        }
        self.line_errors |= lsr::OVERRUN;
        // A full FIFO keeps what it has; a lone buffer register is overwritten.
        if !self.fifos_enabled() {
            self.looped[0] = byte;
        }
    }

    fn write_ier(&mut self, value: u8) {
        if value & !self.ier & ier::TRANSMITTER_EMPTY != 0 {
            self.transmitter_emptied = true;
        }
        let changed = value & ier::ALL != self.ier;
        self.ier = value & ier::ALL;
        // Linux tests its interrupts, reading LSR as it does so, just before a blind read.
        if changed && self.polls_awaited > 0 {
            self.await_listener();
        }
    }

    fn write_fcr(&mut self, value: u8) {
        // The other bits take effect only along with the enable.
        let value = if value & fcr::ENABLE != 0 { value } else { 0 };
        if (value ^ self.fcr) & fcr::ENABLE != 0 || value & fcr::CLEAR_RECEIVER != 0 {
            self.looped.clear();
        }
        self.fcr = value;
        self.refill();
        self.await_listener();
    }

    fn write_lcr(&mut self, value: u8) {
        if self.loopback() && value & !self.lcr & lcr::BREAK != 0 {
            self.line_errors |= lsr::BREAK;
            self.loop_back(0);
        }
        self.lcr = value;
        self.await_listener();
    }

    fn write_mcr(&mut self, value: u8) {
        let before = self.modem_inputs();
        self.mcr = value & mcr::ALL;
        let after = self.modem_inputs();
        // Of a ring, only the end counts as a change.
        self.modem_changes |= ((before ^ after) & !(after & msr::RING)) >> msr::CHANGE_SHIFT;
    }

    fn await_listener(&mut self) {
        self.polls_awaited = if self.ier & ier::RECEIVED != 0 { 0 } else { POLLS_TO_LISTEN };
    }

    fn update_interrupt(&self, context: &mut Context) {
        context.set_interrupt(self.cause() != iir::NONE);
    }
}

impl Device for Uart {
    fn kind(&self) -> &'static str {
        "uart"
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        let state: State = state.read()?;
        InvalidState::unless(state.arrived <= state.input.len(), "its FIFO holds what never came")?;
        self.state = state;
        Ok(())
    }

    fn read(&mut self, offset: u64, _size: u64, context: &mut Context) -> Result<u64, BusError> {
        let state = &mut self.state;
        let value = match offset {
            register::DATA | register::IER if state.divisor_latched() => {
                state.divisor[offset as usize]
            }
            register::DATA => state.read_data(context),
            register::IER => state.ier,
            register::IIR_FCR => state.read_iir(),
            register::LCR => state.lcr,
            register::MCR => state.mcr,
            register::LSR => state.read_lsr(),
            register::MSR => state.modem_inputs() | std::mem::take(&mut state.modem_changes),
            register::SCRATCH => state.scratch,
            _ => return Err(BusError),
        };
        state.update_interrupt(context);
        Ok(value.into())
    }

    fn write(
        &mut self,
        offset: u64,
        _size: u64,
        value: u64,
        context: &mut Context,
    ) -> Result<(), BusError> {
        let (state, value) = (&mut self.state, value as u8);
        match offset {
            register::DATA | register::IER if state.divisor_latched() => {
                state.divisor[offset as usize] = value;
            }
            register::DATA => state.write_data(value, context),
            register::IER => state.write_ier(value),
            register::IIR_FCR => state.write_fcr(value),
            register::LCR => state.write_lcr(value),
            register::MCR => state.write_mcr(value),
            register::LSR | register::MSR => {}
            register::SCRATCH => state.scratch = value,
            _ => return Err(BusError),
        }
        state.update_interrupt(context);
        Ok(())
    }

    fn reset(&mut self, _context: &mut Context) {
        self.state = State { input: std::mem::take(&mut self.state.input), ..State::default() };
        self.state.refill();
    }

    fn event(&mut self, _token: u32, context: &mut Context) {
        self.state.refill();
        self.state.update_interrupt(context);
    }

    fn receive(&mut self, _channel: u32, bytes: &[u8], context: &mut Context) {
        let state = &mut self.state;
        let backlog = state.input.len() > state.arrived;
        state.input.extend(bytes);
        if !backlog {
            state.refill();
        }
        state.update_interrupt(context);
    }
}
