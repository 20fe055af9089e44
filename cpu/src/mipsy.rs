//! Mipsy, the interpreter: fetch, decode and execute, one instruction at a time.

use orrery_machine::MemoryPort;

use crate::riscv::cpu::Cpu;
use crate::riscv::decode::decode;
use crate::riscv::instruction::Instruction;

const MEMO_BITS: u32 = 13;

/// The interpreter. It holds nothing but a memo of the decoder, keyed by the instruction's bits,
/// which no change to the machine can make untrue.
pub(crate) struct Mipsy {
    memo: Box<[(u32, Instruction); 1 << MEMO_BITS]>,
}

impl Mipsy {
    pub fn new() -> Self {
        let memo = vec![(0, decode(0)); 1 << MEMO_BITS];
        Self { memo: memo.try_into().expect("the lengths agree") }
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
    pub fn step<P: MemoryPort>(&mut self, cpu: &mut Cpu<P>) -> Option<Instruction> {
        let bits = cpu.fetch()?;
        let instruction = self.decode(bits);
        let outcome = cpu.execute(instruction);
        outcome.map(|()| instruction).map_err(|exception| cpu.raise(exception, bits)).ok()
    }

    #[inline(always)]
    pub fn decode(&mut self, bits: u32) -> Instruction {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        let entry = &mut self.memo[(bits.wrapping_mul(GOLDEN_RATIO) >> (32 - MEMO_BITS)) as usize];
        if entry.0 != bits {
            *entry = (bits, decode(bits));
        }
        entry.1
    }
}
