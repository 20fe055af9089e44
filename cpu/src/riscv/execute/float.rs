//! The F and D extensions' registers, modes and flags. The arithmetic is in [`float`].
//!
//! Each function gives the value of integer register `rd` afterwards, changed or not.

use orrery_machine::{MemoryPort, VirtAddr};

use crate::riscv::cpu::Cpu;
use crate::riscv::float::{self, Rounding};
use crate::riscv::instruction::{DYNAMIC_ROUNDING, FloatOp, Instruction, Precision};
use crate::riscv::trap::Exception;

impl<P: MemoryPort> Cpu<'_, P> {
    pub(super) fn load_float<const SIZE: usize>(
        &mut self,
        rd: u8,
        address: VirtAddr,
    ) -> Result<u64, Exception> {
        self.require_float()?;
        let value = self.load::<SIZE>(address)?;
        Ok(self.set_float(rd, if SIZE == 4 { value | float::BOX } else { value }))
    }

    pub(super) fn store_float<const SIZE: usize>(
        &mut self,
        rs2: u8,
        address: VirtAddr,
    ) -> Result<(), Exception> {
        self.require_float()?;
        self.store::<SIZE>(address, self.hart.f(rs2))
    }

    #[inline(never)]
    pub(super) fn float(
        &mut self,
        op: FloatOp,
        precision: Precision,
        instruction: Instruction,
    ) -> Result<u64, Exception> {
        self.require_float()?;
        let Instruction { rd, rs1, rs2, .. } = instruction;
        let hart = &mut *self.hart;
        let mode = match instruction.rm() {
            DYNAMIC_ROUNDING => hart.csr.frm as u8,
            fixed => fixed,
        };
        let rounding = Rounding::from_bits(mode).ok_or(Exception::ILLEGAL)?;
        let first = if op.reads_integer() { hart.x(rs1) } else { hart.f(rs1) };
        let operands = [first, hart.f(rs2), hart.f(instruction.rs3())];
        let (result, flags) = float::evaluate(op, precision, operands, rounding);
        if flags != 0 {
            hart.csr.fflags |= u64::from(flags);
            hart.csr.mark_float_dirty();
        }
        Ok(if op.writes_integer() { result } else { self.set_float(rd, result) })
    }

    fn set_float(&mut self, rd: u8, value: u64) -> u64 {
        self.hart.f[usize::from(rd % 32)] = value;
        self.hart.csr.mark_float_dirty();
        self.hart.x(rd)
    }

    fn require_float(&self) -> Result<(), Exception> {
        if self.hart.csr.float_enabled() { Ok(()) } else { Err(Exception::ILLEGAL) }
    }
}
