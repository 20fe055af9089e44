//! The PLIC, against its specification. The UART and the clock serve as sources.

use orrery_machine::Random;

use crate::rig::{PLIC, Plan, RTC, Rig, UART, rounds};

const PENDING: u64 = PLIC + 0x1000;
const SEIP: u64 = 1 << 9;
const MEIP: u64 = 1 << 11;
const SERIAL: u64 = 10;
const CLOCK: u64 = 11;

fn priority(source: u64) -> u64 {
    PLIC + 4 * source
}

fn enable(context: u64) -> u64 {
    PLIC + 0x2000 + 0x80 * context
}

fn threshold(context: u64) -> u64 {
    PLIC + 0x20_0000 + 0x1000 * context
}

fn claim(context: u64) -> u64 {
    threshold(context) + 4
}

/// Drives a source by switching the interrupt of an empty transmitter, or of a past alarm.
fn drive(rig: &mut Rig, source: u64, level: bool) {
    if source == SERIAL {
        rig.write(UART + 1, 1, u64::from(level) << 1);
    } else {
        rig.write(RTC + 0x08, 4, 0);
        rig.write(RTC + 0x10, 4, level.into());
    }
}

/// A board on which the UART interrupts `context`.
fn interrupted(context: u64) -> Rig {
    let mut rig = Plan::new().with(|spec| spec.cpus = 128).build();
    rig.write(priority(SERIAL), 4, 3);
    rig.write(enable(context), 4, 1 << SERIAL);
    drive(&mut rig, SERIAL, true);
    rig
}

#[test]
fn each_hart_has_a_machine_context_and_then_a_supervisor_context() {
    for (context, cpu, line) in [(0, 0, MEIP), (1, 0, SEIP), (254, 127, MEIP), (255, 127, SEIP)] {
        let rig = interrupted(context);
        let raised = (0..128).map(|cpu| (cpu, rig.lines(cpu))).filter(|&(_, lines)| lines != 0);
        assert_eq!(raised.collect::<Vec<_>>(), [(cpu, line)]);
    }
}

#[test]
fn the_output_follows_every_register_write_down_and_up() {
    let mut rig = interrupted(1);
    let masks = [(priority(SERIAL), 0, 3), (enable(1), 0, 1 << SERIAL), (threshold(1), 3, 2)];
    for (register, masking, unmasking) in masks {
        rig.write(register, 4, masking);
        assert_eq!(rig.lines(0), 0, "{register:#x}");
        rig.write(register, 4, unmasking);
        assert_eq!(rig.lines(0), SEIP, "{register:#x}");
    }
}

#[test]
fn a_line_that_is_still_high_asks_again_only_after_completion() {
    let mut rig = interrupted(1);
    assert_eq!([rig.read(claim(1), 4), rig.read(claim(1), 4), rig.lines(0)], [SERIAL, 0, 0]);
    rig.write(claim(1), 4, SERIAL);
    assert_eq!(rig.lines(0), SEIP);
}

#[test]
fn source_0_and_missing_sources_and_contexts_are_wired_to_zero() {
    let mut rig = Rig::new();
    let registers = [priority(0), priority(95), priority(96), enable(0), enable(0) + 12];
    let more = [enable(4), threshold(3), threshold(4), PENDING];
    let kept = [registers.as_slice(), &more].concat().into_iter().map(|register| {
        rig.write(register, 4, 0xffff_ffff);
        rig.read(register, 4)
    });
    assert_eq!(kept.collect::<Vec<_>>(), [0, 7, 0, 0xffff_fffe, 0, 0, 7, 0, 0]);
}

#[test]
fn a_reset_forgets_everything() {
    let mut rig = interrupted(1);
    rig.reset();
    let registers = [priority(SERIAL), enable(1), PENDING].map(|register| rig.read(register, 4));
    assert_eq!((registers, rig.lines(0)), ([0; 3], 0));
}

/// The specification's words for two sources and four contexts, worked out afresh at every step.
#[derive(Default)]
struct Model {
    level: [bool; 2],
    pending: [bool; 2],
    gateway_closed: [bool; 2],
    priority: [u64; 2],
    enabled: [[bool; 2]; 4],
    threshold: [u64; 4],
}

impl Model {
    fn best(&self, context: usize, floor: u64) -> Option<usize> {
        let order = if self.priority[1] > self.priority[0] { [1, 0] } else { [0, 1] };
        let asks = |&n: &usize| self.pending[n] && self.enabled[context][n];
        order.into_iter().filter(asks).find(|&n| self.priority[n] > floor)
    }
}

#[test]
fn random_use_agrees_with_a_model_of_the_specification() {
    let (mut rig, mut model, mut random) = (Rig::new(), Model::default(), Random(1));
    for step in 0..rounds(20_000) {
        let (n, context, value) = (random.below(2) as usize, random.below(4), random.below(4));
        let (source, c) = ([SERIAL, CLOCK][n], context as usize);
        match random.below(6) {
            0 => {
                model.level[n] = value < 2;
                drive(&mut rig, source, value < 2);
            }
            1 => {
                model.priority[n] = value;
                rig.write(priority(source), 4, value);
            }
            2 => {
                model.enabled[c] = [value & 1 != 0, value & 2 != 0];
                rig.write(enable(context), 4, value << SERIAL);
            }
            3 => {
                model.threshold[c] = value;
                rig.write(threshold(context), 4, value);
            }
            4 => {
                let claimed = model.best(c, 0).inspect(|&n| model.pending[n] = false);
                let expected = claimed.map_or(0, |n| SERIAL + n as u64);
                assert_eq!(rig.read(claim(context), 4), expected, "step {step}");
            }
            _ => {
                model.gateway_closed[n] &= !model.enabled[c][n];
                rig.write(claim(context), 4, source);
            }
        }
        if model.level[n] && !model.gateway_closed[n] {
            (model.pending[n], model.gateway_closed[n]) = (true, true);
        }
        for c in 0..4 {
            let line = rig.lines(c as u16 / 2) & [MEIP, SEIP][c % 2] != 0;
            assert_eq!(line, model.best(c, model.threshold[c]).is_some(), "step {step}");
        }
        let pending = u64::from(model.pending[0]) << SERIAL | u64::from(model.pending[1]) << CLOCK;
        assert_eq!(rig.read(PENDING, 4), pending, "step {step}");
    }
}
