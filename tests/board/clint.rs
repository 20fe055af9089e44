//! The CLINT, against the ACLINT specification. At 1 GHz, a tick is 100 cycles.

use orrery_machine::{BusError, Cycles, PhysAddr};

use crate::rig::{CLINT, Plan, Rig};

const MTIMECMP: u64 = CLINT + 0x4000;
const MTIME: u64 = CLINT + 0xbff8;
const MSIP: u64 = 1 << 3;
const MTIP: u64 = 1 << 7;

#[test]
fn each_of_128_harts_has_its_own_software_interrupt_of_one_bit() {
    let mut rig = Plan::new().with(|spec| spec.cpus = 128).build();
    rig.write(CLINT + 4 * 127, 4, 0xffff_ffff);
    assert_eq!(rig.read(CLINT + 4 * 127, 4), 1);
    assert_eq!((0..128).filter(|&cpu| rig.lines(cpu) == MSIP).collect::<Vec<_>>(), [127]);
    rig.write(CLINT + 4 * 127, 4, 2);
    assert_eq!(rig.lines(127), 0);
}

#[test]
fn the_timer_fires_on_the_cycle_at_which_mtime_reaches_the_compare_value() {
    let mut rig = Rig::new();
    rig.write(MTIMECMP + 8, 8, 50);
    rig.wait(4999);
    assert_eq!((rig.read(MTIME, 8), rig.lines(1)), (49, 0));
    rig.wait(1);
    assert_eq!((rig.read(MTIME, 8), rig.lines(0), rig.lines(1)), (50, 0, MTIP));
}

#[test]
fn moving_the_compare_value_raises_and_lowers_the_line_at_once() {
    let mut rig = Rig::new();
    rig.wait(1000);
    for (compare, line) in [(10, MTIP), (11, 0), (0, MTIP), (1 << 63, 0)] {
        rig.write(MTIMECMP, 8, compare);
        assert_eq!(rig.lines(0), line, "compare value {compare}");
    }
}

#[test]
fn a_compare_value_of_all_ones_never_fires() {
    let mut rig = Rig::new();
    rig.write(MTIMECMP, 8, 0);
    rig.wait(12_345);
    rig.write(MTIMECMP, 8, u64::MAX);
    assert_eq!((rig.lines(0), rig.platform.next_event()), (0, Cycles::NEVER));
}

#[test]
fn the_64_bit_registers_can_be_used_in_halves() {
    let mut rig = Rig::new();
    for register in [MTIMECMP, MTIME] {
        rig.write(register + 4, 4, 0x1122_3344);
        rig.write(register, 4, 0x5566_7788);
        assert_eq!(rig.read(register, 8), 0x1122_3344_5566_7788);
        assert_eq!((rig.read(register + 4, 4), rig.read(register, 4)), (0x1122_3344, 0x5566_7788));
    }
    assert_eq!(rig.platform.read(rig.now, PhysAddr(MTIME), 2), Err(BusError));
}

#[test]
fn setting_mtime_moves_every_timer_and_its_wrap_lowers_them() {
    let mut rig = Rig::new();
    rig.write(MTIMECMP, 8, 1000);
    rig.write(MTIMECMP + 8, 8, 2000);
    rig.write(MTIME, 8, u64::MAX - 1);
    assert_eq!((rig.lines(0), rig.lines(1)), (MTIP, MTIP));
    rig.wait(200);
    assert_eq!((rig.read(MTIME, 8), rig.lines(0), rig.lines(1)), (0, 0, 0));
    rig.wait(100_000);
    assert_eq!((rig.lines(0), rig.lines(1)), (MTIP, 0));
}

#[test]
fn a_reset_clears_mtime_and_both_interrupts() {
    let mut rig = Rig::new();
    rig.write(CLINT, 4, 1);
    rig.write(MTIMECMP, 8, 5);
    rig.wait(1000);
    rig.reset();
    assert_eq!((rig.read(MTIME, 8), rig.read(CLINT, 4)), (0, 0));
    rig.wait(1000);
    assert_eq!((rig.read(MTIME, 8), rig.lines(0)), (10, 0));
}
