//! The bit-manipulation and conditional-zero extensions.

use dynasmrt::DynasmApi;

use super::assembler::Width::{Bits32, Bits64};
use super::assembler::{Condition, Place, Width};
use super::emitter::Emitter;
use super::registers::{RAX, RCX, home};
use crate::riscv::instruction::{Instruction, Op};

impl Emitter<'_> {
    /// An integer instruction outside the base set, whose `rd` is not `x0`.
    pub fn manipulate_bits(&mut self, instruction: Instruction) {
        use Op::*;

        let Instruction { op, rd, rs1, rs2, imm, .. } = instruction;
        let (a, b, amount) = (self.x(rs1), self.x(rs2), imm as i8);
        let result = self.destination_sparing(rd, rs2);
        let width =
            if matches!(op, Clzw | Ctzw | Cpopw | Roriw | Rolw | Rorw) { Bits32 } else { Bits64 };
        match op {
            Clz | Clzw => x86!(self.asm, width; lzcnt R(result), M(a)),
            Ctz | Ctzw => x86!(self.asm, width; tzcnt R(result), M(a)),
            Cpop | Cpopw => x86!(self.asm, width; popcnt R(result), M(a)),
            SextB => x86!(self.asm; movsx R(result), Mb(a)),
            SextH => x86!(self.asm; movsx R(result), Mw(a)),
            ZextH => x86!(self.asm; movzx Rd(result), Mw(a)),
            Rori | Roriw => x86!(self.asm, width; rorx R(result), M(a), amount),
            Rev8 => {
                self.copy(result, a, Bits64);
                x86!(self.asm; bswap R(result));
            }
            OrcB => {
                x86!(self.asm; vmovq xmm0, M(a));
                x86!(self.asm; vpxor xmm1, xmm1, xmm1);
                x86!(self.asm; vpcmpeqb xmm0, xmm0, xmm1);
                x86!(self.asm; vmovq R(result), xmm0);
                x86!(self.asm; not R(result));
            }

            Sh1add | Sh2add | Sh3add | AddUw | Sh1addUw | Sh2addUw | Sh3addUw | SlliUw => {
                let (places, whole) = match op {
                    Sh1add => (1, true),
                    Sh2add => (2, true),
                    Sh3add => (3, true),
                    Sh1addUw => (1, false),
                    Sh2addUw => (2, false),
                    Sh3addUw => (3, false),
                    _ => (amount, false),
                };
                return self.shift_and_add(
                    rd,
                    (rs1, if whole { Bits64 } else { Bits32 }),
                    places,
                    rs2,
                );
            }
            Andn | Orn | Xnor => {
                self.copy(RCX, b, Bits64);
                x86!(self.asm; not rcx);
                match op {
                    Andn => x86!(self.asm; and rcx, M(a)),
                    Orn => x86!(self.asm; or rcx, M(a)),
                    _ => x86!(self.asm; xor rcx, M(a)),
                }
                return self.commit(rd, RCX);
            }
            Max | Maxu | Min | Minu => {
                let replace_if = match op {
                    Max => Condition::LESS,
                    Maxu => Condition::BELOW,
                    Min => Condition::GREATER,
                    _ => Condition::ABOVE,
                };
                self.copy(result, a, Bits64);
                x86!(self.asm; cmp R(result), M(b));
                self.asm.move_if(replace_if, Bits64, result, b);
            }
            CzeroEqz | CzeroNez => {
                self.copy(result, a, Bits64);
                self.compare(rs2, 0);
                let zero_if = if op == CzeroEqz { Condition::EQUAL } else { !Condition::EQUAL };
                self.asm.move_if(zero_if, Bits64, result, home(0));
            }

            Bclri | Binvi | Bseti => {
                self.copy(result, a, Bits64);
                match op {
                    Bclri => x86!(self.asm; btr R(result), BYTE amount),
                    Binvi => x86!(self.asm; btc R(result), BYTE amount),
                    _ => x86!(self.asm; bts R(result), BYTE amount),
                }
            }
            Bexti => {
                x86!(self.asm; rorx R(result), M(a), amount);
                x86!(self.asm; and Rd(result), I(1));
            }
            Bext => {
                let index = self.in_register(rs2);
                x86!(self.asm; shrx R(result), M(a), R(index));
                x86!(self.asm; and Rd(result), I(1));
            }
            Bclr | Binv | Bset | Rol | Rolw | Ror | Rorw => {
                return self.by_count(width, instruction);
            }
            _ => return self.step(),
        }
        self.finish(rd, result, if op == Roriw { Bits32 } else { Bits64 });
    }

    /// Sets `rd` to `source`, zero-extended from its width and shifted left by `places`, plus `addend`.
    pub fn shift_and_add(&mut self, rd: u8, (source, width): (u8, Width), places: i8, addend: u8) {
        let result = self.destination_sparing(rd, addend);
        let index = match (self.x(source), width) {
            (Place::Register(index), Bits64) => index,
            (place, _) => {
                x86!(self.asm, width; mov R(result), M(place));
                result
            }
        };
        if let (Place::Register(base), 0..=3) = (self.x(addend), places) {
            let result = self.destination(rd);
            match places {
                0 => x86!(self.asm; lea R(result), [Rq(base) + Rq(index)]),
                1 => x86!(self.asm; lea R(result), [Rq(base) + Rq(index) * 2]),
                2 => x86!(self.asm; lea R(result), [Rq(base) + Rq(index) * 4]),
                _ => x86!(self.asm; lea R(result), [Rq(base) + Rq(index) * 8]),
            }
            return self.commit(rd, result);
        }
        self.copy(result, Place::Register(index), Bits64);
        if places != 0 {
            x86!(self.asm; shl R(result), places);
        }
        if addend != 0 {
            x86!(self.asm; add R(result), M(self.x(addend)));
        }
        self.commit(rd, result);
    }

    /// An instruction that needs both its operands in scratch registers.
    fn by_count(&mut self, width: Width, Instruction { op, rd, rs1, rs2, .. }: Instruction) {
        x86!(self.asm; push rax);
        self.copy(RAX, self.x(rs1), Bits64);
        self.copy(RCX, self.x(rs2), Bits64);
        match op {
            Op::Bclr => x86!(self.asm; btr rax, rcx),
            Op::Binv => x86!(self.asm; btc rax, rcx),
            Op::Bset => x86!(self.asm; bts rax, rcx),
            Op::Rol | Op::Rolw => x86!(self.asm, width; rol R(RAX), cl),
            _ => x86!(self.asm, width; ror R(RAX), cl),
        }
        self.finish(rd, RAX, width);
        x86!(self.asm; pop rax);
    }
}
