//! Embra.
use crate::{mipsy::Mipsy, model::EmbraOptions, riscv::cpu::Cpu};
pub(crate) struct Embra;
pub(crate) fn unavailable() -> Option<&'static str> {
    None
}
impl Embra {
    pub fn new(_: EmbraOptions) -> Self {
        Self
    }
    pub fn run<P: orrery_machine::MemoryPort>(&mut self, cpu: &mut Cpu<P>, mipsy: &mut Mipsy) {
        mipsy.run(cpu)
    }
}
