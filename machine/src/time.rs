//! Simulated time. The host's clock appears nowhere.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment (counted from power-on) or a span, in processor cycles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Cycles(pub u64);

impl Cycles {
    /// Later than anything that happens: over a century at 1 GHz. Sums stop here, which leaves a
    /// clock that has skipped to just before it room to go on counting.
    pub const NEVER: Self = Self(1 << 62);

    fn clamped(cycles: u128) -> Self {
        Self(cycles.min(u128::from(Self::NEVER.0)) as u64)
    }
}

impl Add for Cycles {
    type Output = Self;

    #[inline]
    fn add(self, span: Self) -> Self {
        Self(self.0.saturating_add(span.0)).min(Self::NEVER)
    }
}

/// The span from an earlier moment, or zero from a later one.
impl Sub for Cycles {
    type Output = Self;

    #[inline]
    fn sub(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }
}

/// A clock rate in hertz, never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frequency(pub u64);

const NANOS_PER_SECOND: u128 = 1_000_000_000;

impl Frequency {
    /// The cycles that `span` takes, rounded up.
    pub fn cycles(self, span: Duration) -> Cycles {
        let scaled = span.as_nanos().saturating_mul(u128::from(self.0));
        Cycles::clamped(scaled.div_ceil(NANOS_PER_SECOND))
    }

    /// The time that `cycles` take, rounded down.
    pub fn duration(self, cycles: Cycles) -> Duration {
        let nanos = u128::from(cycles.0 % self.0) * NANOS_PER_SECOND / u128::from(self.0);
        Duration::new(cycles.0 / self.0, nanos as u32)
    }
}

/// The counter by which software tells the time, shared by all processors.
///
/// Processors take turns, so the one running may be behind one that has already run. Software
/// relies on the counter never going backwards between them, so a reading is never earlier than
/// the one before it.
#[derive(Clone, Debug)]
pub struct Timebase {
    clock: Frequency,
    rate: Frequency,
    offset: u64,
    latest_reading: Cycles,
}

impl Timebase {
    /// A counter that ticks at `rate` in a machine whose processors run at `clock`.
    pub fn new(clock: Frequency, rate: Frequency) -> Self {
        Self { clock, rate, offset: 0, latest_reading: Cycles(0) }
    }

    /// The processors' clock rate.
    pub fn clock(&self) -> Frequency {
        self.clock
    }

    /// The counter's own rate.
    pub fn rate(&self) -> Frequency {
        self.rate
    }

    /// What software has added by setting the counter. Deadlines lapse when it changes.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Reads the counter on behalf of the guest.
    pub fn read(&mut self, now: Cycles) -> u64 {
        self.latest_reading = self.latest_reading.max(now);
        self.ticks_at(self.latest_reading)
    }

    /// Sets the counter, which counts on from `ticks`.
    pub fn write(&mut self, now: Cycles, ticks: u64) {
        let change = ticks.wrapping_sub(self.read(now));
        self.offset = self.offset.wrapping_add(change);
    }

    /// When the counter reaches `ticks`: `now` if it has, [`Cycles::NEVER`] if that is too far off.
    pub fn deadline(&self, now: Cycles, ticks: u64) -> Cycles {
        let moment = now.max(self.latest_reading);
        let current = self.ticks_at(moment);
        if current >= ticks {
            return now;
        }
        let target = self.elapsed(moment) + u128::from(ticks - current);
        let scaled = target.saturating_mul(u128::from(self.clock.0));
        Cycles::clamped(scaled.div_ceil(u128::from(self.rate.0)))
    }

    fn ticks_at(&self, moment: Cycles) -> u64 {
        (self.elapsed(moment) as u64).wrapping_add(self.offset)
    }

    fn elapsed(&self, moment: Cycles) -> u128 {
        u128::from(moment.0) * u128::from(self.rate.0) / u128::from(self.clock.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timebase() -> Timebase {
        Timebase::new(Frequency(133_000_000), Frequency(10_000_000))
    }

    #[test]
    fn a_deadline_is_the_first_cycle_at_which_the_counter_has_arrived() {
        // 7 ticks are 93.1 cycles.
        assert_eq!(timebase().deadline(Cycles(5), 7), Cycles(94));
        assert_eq!(timebase().read(Cycles(93)), 6);
        assert_eq!(timebase().read(Cycles(94)), 7);
    }

    #[test]
    fn a_compare_value_of_all_ones_is_never_reached() {
        assert_eq!(timebase().deadline(Cycles(1000), u64::MAX), Cycles::NEVER);
    }

    #[test]
    fn a_processor_that_lags_does_not_see_time_go_backwards() {
        let mut timebase = timebase();
        assert_eq!(timebase.read(Cycles(1330)), 100);
        assert_eq!(timebase.read(Cycles(133)), 100);
    }

    #[test]
    fn the_counter_counts_on_from_what_was_written() {
        let mut timebase = timebase();
        timebase.write(Cycles(1330), 5);
        assert_eq!(timebase.read(Cycles(1463)), 15);
        assert_eq!(timebase.deadline(Cycles(1463), 25), Cycles(1596));
    }
}
