//! The goldfish real-time clock: nanoseconds since 1970, and an alarm.

use std::time::Duration;

use orrery_machine::state::{InvalidState, Plain};
use orrery_machine::{BusError, Context, Cycles, Device};
use serde::{Deserialize, Serialize};

const TIME_LOW: u64 = 0x00;
const TIME_HIGH: u64 = 0x04;
const ALARM_LOW: u64 = 0x08;
const ALARM_HIGH: u64 = 0x0c;
const INTERRUPT_ENABLED: u64 = 0x10;
const CLEAR_ALARM: u64 = 0x14;
const ALARM_STATUS: u64 = 0x18;
const CLEAR_INTERRUPT: u64 = 0x1c;

const ALARM_EVENT: u32 = 0;

/// A clock that follows simulated time, never the host's.
///
/// The low half of a 64-bit value is the one that acts: software reads it first and writes it last.
pub struct Rtc {
    state: State,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    /// The clock's reading at power-on.
    origin: u64,
    time_high: u32,
    alarm_high: u32,
    alarm: u64,
    armed: bool,
    interrupt_enabled: bool,
    interrupt_pending: bool,
}

impl Rtc {
    /// The length of the register range.
    pub const SIZE: u64 = 0x1000;

    /// A clock that reads `nanoseconds` since 1970 at power-on.
    pub fn new(nanoseconds: u64) -> Self {
        Self { state: State { origin: nanoseconds, ..State::default() } }
    }
}

fn uptime(context: &mut Context) -> Duration {
    let now = context.now();
    context.timebase().uptime(now)
}

impl State {
    fn time(&self, context: &mut Context) -> u64 {
        self.origin.wrapping_add(uptime(context).as_nanos() as u64)
    }

    /// Rings the alarm if it is due, and otherwise asks for an event when it will be.
    fn update(&mut self, context: &mut Context) {
        let remaining = Duration::from_nanos(self.alarm.saturating_sub(self.time(context)));
        if self.armed && remaining.is_zero() {
            (self.armed, self.interrupt_pending) = (false, true);
        }
        let due = uptime(context).saturating_add(remaining);
        let due = if self.armed { context.timebase().moment(due) } else { Cycles::NEVER };
        context.schedule(ALARM_EVENT, due);
        context.set_interrupt(self.interrupt_pending && self.interrupt_enabled);
    }
}

impl Device for Rtc {
    fn kind(&self) -> &'static str {
        "rtc"
    }

    fn state(&self) -> Plain {
        Plain::of(&self.state)
    }

    fn set_state(&mut self, state: &Plain) -> Result<(), InvalidState> {
        self.state = state.read()?;
        Ok(())
    }

    fn read(&mut self, offset: u64, size: u64, context: &mut Context) -> Result<u64, BusError> {
        let state = &mut self.state;
        Ok(match offset {
            _ if size != 4 => return Err(BusError),
            TIME_LOW => {
                let time = state.time(context);
                state.time_high = (time >> 32) as u32;
                time
            }
            TIME_HIGH => state.time_high.into(),
            ALARM_LOW => state.alarm,
            ALARM_HIGH => state.alarm_high.into(),
            INTERRUPT_ENABLED => state.interrupt_enabled.into(),
            ALARM_STATUS => state.armed.into(),
            _ => 0,
        })
    }

    fn write(
        &mut self,
        offset: u64,
        size: u64,
        value: u64,
        context: &mut Context,
    ) -> Result<(), BusError> {
        let state = &mut self.state;
        match offset {
            _ if size != 4 => return Err(BusError),
            TIME_LOW => {
                let time = u64::from(state.time_high) << 32 | value;
                state.origin = time.wrapping_sub(uptime(context).as_nanos() as u64);
            }
            TIME_HIGH => state.time_high = value as u32,
            ALARM_LOW => {
                state.alarm = u64::from(state.alarm_high) << 32 | value;
                state.armed = true;
            }
            ALARM_HIGH => state.alarm_high = value as u32,
            INTERRUPT_ENABLED => state.interrupt_enabled = value & 1 != 0,
            CLEAR_ALARM => state.armed = false,
            CLEAR_INTERRUPT => state.interrupt_pending = false,
            _ => {}
        }
        state.update(context);
        Ok(())
    }

    /// The clock has a battery, so it keeps the time.
    fn reset(&mut self, _context: &mut Context) {
        self.state = State { origin: self.state.origin, ..State::default() };
    }

    fn event(&mut self, _token: u32, context: &mut Context) {
        self.state.update(context);
    }
}
