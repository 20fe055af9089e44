//! Integer arithmetic.

use super::Generator;
use super::registers::X;

const COMMON: &str = "add sub and or xor addw subw sll srl sra slt sltu mul";
const RARE: &str = "sllw srlw sraw mulh mulhsu mulhu mulw div divu rem remu divw divuw remw remuw
    add.uw sh1add sh2add sh3add sh1add.uw sh2add.uw sh3add.uw andn orn xnor max maxu min minu
    rol rolw ror rorw bclr bext binv bset czero.eqz czero.nez";
const IMMEDIATE: &str = "addi addi addiw addiw andi ori xori slti sltiu";
const SHIFT: &str = "slli srli srai slli srli srai slli.uw rori bclri bexti binvi bseti";
const SHIFT_WORD: &str = "slliw srliw sraiw roriw";
const UNARY: &str = "mv mv sext.w clz clzw ctz ctzw cpop cpopw sext.b sext.h zext.h orc.b rev8";

impl Generator {
    pub(super) fn arithmetic(&mut self) {
        for _ in 0..=self.dice.below(4) {
            self.operation();
        }
    }

    /// One instruction.
    pub(super) fn operation(&mut self) {
        let (other, rs2, rd) = (self.source(), self.source(), self.destination());
        let rs1 = if self.dice.one_in(3) { rd } else { other };
        self.operation_on(rd, rs1, rs2);
    }

    pub(super) fn operation_on(&mut self, rd: X, rs1: X, rs2: X) {
        let (imm, dice) = (self.immediate(), &mut self.dice);
        match dice.below(16) {
            0..4 => emit!(self, "{} {rd}, {rs1}, {rs2}", dice.word(COMMON)),
            4..9 => emit!(self, "{} {rd}, {rs1}, {rs2}", dice.word(RARE)),
            9..12 => emit!(self, "{} {rd}, {rs1}, {imm}", dice.word(IMMEDIATE)),
            12..14 => emit!(self, "{} {rd}, {rs1}, {}", dice.word(SHIFT), imm & 63),
            14 => emit!(self, "{} {rd}, {rs1}, {}", dice.word(SHIFT_WORD), imm & 31),
            _ => emit!(self, "{} {rd}, {rs1}", dice.word(UNARY)),
        }
    }

    pub(super) fn immediate(&mut self) -> i64 {
        match self.dice.below(3) {
            0 => self.dice.pick(&[0, 0, 1, -1, 31, 32, 63, 127, 128, -128, 255, 2047, -2048]),
            1 => self.dice.within(-32..32),
            _ => self.dice.within(-2048..2048),
        }
    }

    pub(super) fn constant(&mut self) {
        emit!(self, "li {}, {:#x}", self.destination(), self.dice.integer());
    }

    /// A pair that a translator may fuse, or a near miss whose first result stays alive.
    pub(super) fn idiom(&mut self) {
        let (rs, other, first) = (self.source(), self.source(), self.destination());
        let second = if self.dice.one_in(4) { self.destination() } else { first };
        let (imm, dice) = (self.immediate(), &mut self.dice);
        let any = dice.below(1 << 20);
        let upper = dice.pick(&[0, 1, 0x7ffff, 0x80000, 0xfffff, any, any]);
        let left = dice.pick(&[32, 32, 48, 56, any % 64]);
        let right = dice.pick(&[left, left, left.saturating_sub(any % 4), any / 64 % 64]);
        let (head, tail) = match dice.below(8) {
            0 | 1 => (
                format!("{} {first}, {upper}", dice.word("lui lui auipc")),
                format!("{} {second}, {first}, {imm}", dice.word("addi addiw xori")),
            ),
            2 | 3 => (
                format!("slli {first}, {rs}, {left}"),
                format!("{} {second}, {first}, {right}", dice.word("srli srai")),
            ),
            4 => (
                format!("slliw {first}, {rs}, {}", left % 32),
                format!("{} {second}, {first}, {}", dice.word("srliw sraiw"), right % 32),
            ),
            5 => (
                format!("slli {first}, {rs}, {}", any % 5),
                format!("add {second}, {first}, {other}"),
            ),
            6 => {
                let (high, low) = dice.pick(&[("mulh", "mul"), ("div", "rem"), ("divuw", "remuw")]);
                (format!("{high} {first}, {rs}, {other}"), format!("{low} {second}, {rs}, {other}"))
            }
            _ => {
                emit!(self, "li {first}, {:#x}", dice.integer());
                let (rs1, rs2) = self.dice.pick(&[(first, rs), (rs, first), (first, first)]);
                return self.operation_on(second, rs1, rs2);
            }
        };
        let middle = self.label();
        if self.dice.one_in(8) {
            self.branch(&middle);
        }
        emit!(self, "{head}; {middle}: {tail}");
    }

    /// Mixes the latest results into the checksum.
    pub(super) fn remember(&mut self) {
        let (sum, [a, b, c]) = (self.registers.checksum, self.registers.recent);
        emit!(self, "add {sum}, {sum}, {a}; rori {sum}, {sum}, 5; xor {sum}, {sum}, {b}");
        emit!(self, "sh1add {sum}, {c}, {sum}");
    }
}
