//! Mipsy, the interpreter: fetch, decode and execute, one instruction at a time.

use orrery_machine::MemoryPort;

use crate::riscv::cpu::Cpu;
use crate::riscv::decode::decode;
use crate::riscv::instruction::Instruction;

/// A memo of the decoder. An entry is checked by its bits, so nothing can make it untrue.
struct Memo(Box<[(u32, Instruction); Self::ENTRIES]>);

impl Memo {
    const ENTRIES: usize = 1 << 14;

    fn new() -> Self {
        Self(vec![(0, decode(0)); Self::ENTRIES].try_into().expect("the lengths agree"))
    }

    #[inline(always)]
    fn get(&mut self, key: usize, bits: u32, decode: impl FnOnce() -> Instruction) -> &Instruction {
        let entry = &mut self.0[key % Self::ENTRIES];
        if entry.0 != bits {
            *entry = (bits, decode());
        }
        &entry.1
    }

    #[inline(never)]
    fn decode(&mut self, bits: u32) -> Instruction {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        let key = bits.wrapping_mul(GOLDEN_RATIO) >> (u32::BITS - Self::ENTRIES.ilog2());
        *self.get(key as usize, bits, || decode(bits))
    }
}

/// The interpreter. It holds nothing but memos.
pub(crate) struct Mipsy {
    /// Indexed by address, so that the host can start on an instruction before it has been fetched.
    by_address: Memo,
    /// Indexed by the bits, which serves code that runs for the first time.
    by_bits: Memo,
}

impl Mipsy {
    pub fn new() -> Self {
        Self { by_address: Memo::new(), by_bits: Memo::new() }
    }

    /// Runs `cpu` to the end of its turn.
    pub fn run<P: MemoryPort>(&mut self, cpu: &mut Cpu<P>) {
        while cpu.poll() {
            while cpu.has_time() {
                self.step(cpu);
            }
        }
    }

    /// Runs `cpu` until it has jumped, branched or trapped, or must be polled.
    #[inline(never)]
    pub fn run_block<P: MemoryPort>(&mut self, cpu: &mut Cpu<P>) {
        while self.step(cpu).is_some_and(|done| !done.op.transfers_control()) && cpu.has_time() {}
    }

    /// Executes one instruction and gives it, or takes its exception.
    #[inline(always)]
    pub fn step<P: MemoryPort>(&mut self, cpu: &mut Cpu<P>) -> Option<&Instruction> {
        let key = cpu.hart.pc as usize / 2;
        let bits = cpu.fetch()?;
        let instruction = self.by_address.get(key, bits, || self.by_bits.decode(bits));
        let outcome = cpu.execute(instruction);
        outcome.map(|()| instruction).map_err(|exception| cpu.raise(exception, bits)).ok()
    }

    #[inline]
    pub fn decode(&mut self, bits: u32) -> Instruction {
        self.by_bits.decode(bits)
    }
}
