//! The goldfish clock and the finisher, used as Linux's drivers use them.

use orrery_machine::Request;

use crate::rig::{EPOCH, FINISHER, Plan, RTC, Rig};

const TIME: u64 = RTC;
const ALARM: u64 = RTC + 0x08;
const IRQ_ENABLED: u64 = RTC + 0x10;
const CLEAR_ALARM: u64 = RTC + 0x14;
const ALARM_STATUS: u64 = RTC + 0x18;
const CLEAR_INTERRUPT: u64 = RTC + 0x1c;
const SOURCE: u64 = 11;
const START: u64 = EPOCH * 1_000_000_000;

fn get(rig: &mut Rig, register: u64) -> u64 {
    rig.read(register, 4) | rig.read(register + 4, 4) << 32
}

fn set(rig: &mut Rig, register: u64, value: u64) {
    rig.write(register + 4, 4, value >> 32);
    rig.write(register, 4, value);
}

#[test]
fn the_clock_counts_simulated_nanoseconds_from_the_epoch() {
    let mut rig = Plan::new().with(|spec| spec.clock.0 = 250_000_000).build();
    rig.wait(1000);
    assert_eq!(get(&mut rig, TIME), START + 4000);
}

#[test]
fn reading_the_low_half_latches_the_high_half() {
    let mut rig = Rig::new();
    set(&mut rig, TIME, 0x1_ffff_ffff);
    assert_eq!(rig.read(TIME, 4), 0xffff_ffff);
    rig.wait(10);
    assert_eq!(rig.read(TIME + 4, 4), 1);
    assert_eq!(get(&mut rig, TIME), 0x2_0000_0009);
}

#[test]
fn the_time_survives_a_reset_and_the_alarm_does_not() {
    let mut rig = Rig::new();
    set(&mut rig, TIME, 5000);
    set(&mut rig, ALARM, 6000);
    rig.reset();
    assert_eq!(rig.wait(2000), 0);
    assert_eq!((get(&mut rig, TIME), rig.read(ALARM_STATUS, 4)), (7000, 0));
}

#[test]
fn the_alarm_interrupts_when_it_is_due_until_that_is_cleared() {
    let mut rig = Rig::new();
    set(&mut rig, ALARM, START + 700);
    rig.write(IRQ_ENABLED, 4, 1);
    rig.wait(699);
    assert_eq!((rig.raised(SOURCE), rig.read(ALARM_STATUS, 4)), (false, 1));
    rig.wait(1);
    assert_eq!((rig.raised(SOURCE), rig.read(ALARM_STATUS, 4)), (true, 0));
    assert_eq!(get(&mut rig, ALARM), START + 700);
    rig.write(CLEAR_INTERRUPT, 4, 1);
    assert!(!rig.raised(SOURCE));
}

#[test]
fn an_alarm_in_the_past_rings_at_once_and_a_cleared_one_never() {
    let mut rig = Rig::new();
    rig.write(IRQ_ENABLED, 4, 1);
    set(&mut rig, ALARM, START + 10);
    rig.write(CLEAR_ALARM, 4, 1);
    rig.wait(1000);
    assert!(!rig.raised(SOURCE));
    set(&mut rig, ALARM, START);
    assert!(rig.raised(SOURCE));
}

#[test]
fn the_finisher_powers_off_and_reboots_and_never_takes_a_failure_for_a_success() {
    let mut rig = Rig::new();
    let off = |status| Some(Request::PowerOff { status });
    let reboot = Some(Request::Reboot);
    let cases =
        [(0x5555, off(0)), (0x2a_3333, off(42)), (0x3333, off(1)), (0x7777, reboot), (1, None)];
    for (value, request) in cases {
        rig.write(FINISHER, 4, value);
        assert_eq!(rig.platform.take_request(), request);
    }
}
