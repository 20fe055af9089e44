//! Embra's place on a host for which it has no emitter.

use orrery_machine::Ram;

use crate::model::{EmbraOptions, NoStall};
use crate::riscv::cpu::Cpu;

pub(crate) fn unavailable() -> Option<&'static str> {
    Some("Embra generates code only for Linux on x86-64")
}

pub(crate) enum Embra {}

impl Embra {
    pub fn new(_: EmbraOptions, _: &Ram) -> Option<Self> {
        None
    }

    pub fn run(&mut self, _: &mut Cpu<NoStall>) {
        match *self {}
    }
}
