//! Pairs of instructions that the host does as one. Neither can fail, so no state between them is
//! ever seen.

use dynasmrt::DynasmApi;

use super::assembler::{Place, Width};
use super::emitter::Emitter;
use crate::embra::region::Step;
use crate::riscv::instruction::Op::*;

/// How far a jump may go for its distance to fit a displacement, with room to round it to a page.
const FARTHEST: i64 = i32::MAX as i64 - (1 << 16);

impl Emitter<'_> {
    /// Emits both instructions and says so, or neither.
    pub fn fuse(&mut self, first_step: Step, second_step: Step) -> bool {
        let (first, second) = (first_step.instruction, second_step.instruction);
        let (rd, source) = (first.rd, first.rs1);
        let relative = first_step.relative() + i64::from(second.imm);
        let feeds = second.rs1 == rd;
        if rd == 0 {
            return false;
        }
        if (first.op, second.op) == (Auipc, Jalr) && feeds && relative.abs() < FARTHEST {
            if second.rd != rd {
                self.integer(first_step);
            }
            self.jump_by(second_step, relative & !1);
            return true;
        }
        if second.rd != rd {
            return false;
        }

        match (first.op, second.op) {
            (Lui, Addiw) if feeds => self.constant(rd, first.imm.wrapping_add(second.imm)),
            (Lui, Addi) if feeds && first.imm != i32::MIN => {
                self.constant(rd, first.imm + second.imm)
            }
            (Auipc, Addi) if feeds && relative.abs() < FARTHEST => {
                self.relative(rd, relative as i32)
            }
            (Slli, Add) if feeds != (second.rs2 == rd) => {
                let addend = if feeds { second.rs2 } else { second.rs1 };
                self.shift_and_add(rd, (source, Width::Bits64), first.imm as i8, addend);
            }
            (Slli, Srli) if feeds && first.imm == 32 && second.imm <= 32 => {
                self.shift_and_add(rd, (source, Width::Bits32), 32 - second.imm as i8, 0);
            }
            (Slli, Srli | Srai) | (Slliw, Srliw | Sraiw) if feeds && first.imm == second.imm => {
                let kept = if first.op == Slli { 64 } else { 32 } - first.imm;
                let (narrow, result) = (self.x(source), self.destination(rd));
                match (kept, matches!(second.op, Srai | Sraiw)) {
                    (8, true) => x86!(self.asm; movsx R(result), Mb(narrow)),
                    (16, true) => x86!(self.asm; movsx R(result), Mw(narrow)),
                    (16, false) => x86!(self.asm; movzx Rd(result), Mw(narrow)),
                    _ => return false,
                }
                self.commit(rd, result);
            }
            _ => return false,
        }
        true
    }
}
