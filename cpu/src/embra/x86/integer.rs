//! Integer arithmetic. It uses `rcx` and leaves `rax` as it was.

use dynasmrt::DynasmApi;

use super::assembler::Width::{Bits32, Bits64};
use super::assembler::{Condition, Place, Width};
use super::emitter::Emitter;
use super::frame::Variable;
use super::registers::{RAX, RCX};
use crate::embra::region::Step;
use crate::riscv::instruction::{Instruction, Op};

const RDX: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binary {
    Add,
    Sub,
    And,
    Or,
    Xor,
    Mul,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shift {
    Left,
    Right,
    Arithmetic,
}

impl Emitter<'_> {
    pub fn integer(&mut self, step: Step) {
        use Op::*;

        let instruction @ Instruction { op, rd, rs1, rs2, imm, .. } = step.instruction;
        if rd == 0 {
            return;
        }
        let (a, result) = (self.x(rs1), self.destination(rd));
        match op {
            Lui => self.constant(rd, imm),
            Addi | Addiw | Ori | Xori if rs1 == 0 => self.constant(rd, imm),
            Add if rs1 == 0 => self.assign(rd, self.x(rs2)),
            Auipc => self.relative(rd, step.relative() as i32),
            Addi => self.add_constant(rd, rs1, imm),
            Addiw if imm == 0 && !self.narrow => {
                x86!(self.asm; movsxd R(result), Md(a));
                self.commit(rd, result);
            }
            Addiw => {
                self.sum(result, a, imm, Bits32);
                self.finish(rd, result, Bits32);
            }
            Andi | Ori | Xori => self.logic_constant(instruction),
            Slti | Sltiu => {
                x86!(self.asm; cmp M(a), I(imm));
                self.set_if(rd, if op == Slti { Condition::LESS } else { Condition::BELOW });
            }
            Slt | Sltu => {
                self.compare(rs1, rs2);
                self.set_if(rd, if op == Slt { Condition::LESS } else { Condition::BELOW });
            }

            Add => self.binary(Binary::Add, Bits64, instruction),
            Sub => self.binary(Binary::Sub, Bits64, instruction),
            And => self.binary(Binary::And, Bits64, instruction),
            Or => self.binary(Binary::Or, Bits64, instruction),
            Xor => self.binary(Binary::Xor, Bits64, instruction),
            Mul => self.binary(Binary::Mul, Bits64, instruction),
            Addw => self.binary(Binary::Add, Bits32, instruction),
            Subw => self.binary(Binary::Sub, Bits32, instruction),
            Mulw => self.binary(Binary::Mul, Bits32, instruction),
            Mulh | Mulhu => self.multiply_high(instruction),
            Div | Divu | Rem | Remu => self.divide(Bits64, instruction),
            Divw | Divuw | Remw | Remuw => self.divide(Bits32, instruction),

            Slli => self.shift_by_constant(Shift::Left, Bits64, instruction),
            Srli => self.shift_by_constant(Shift::Right, Bits64, instruction),
            Srai => self.shift_by_constant(Shift::Arithmetic, Bits64, instruction),
            Slliw => self.shift_by_constant(Shift::Left, Bits32, instruction),
            Srliw => self.shift_by_constant(Shift::Right, Bits32, instruction),
            Sraiw => self.shift_by_constant(Shift::Arithmetic, Bits32, instruction),
            Sll => self.shift(Shift::Left, Bits64, instruction),
            Srl => self.shift(Shift::Right, Bits64, instruction),
            Sra => self.shift(Shift::Arithmetic, Bits64, instruction),
            Sllw => self.shift(Shift::Left, Bits32, instruction),
            Srlw => self.shift(Shift::Right, Bits32, instruction),
            Sraw => self.shift(Shift::Arithmetic, Bits32, instruction),
            _ => self.manipulate_bits(instruction),
        }
    }

    /// The host register in which to compute `rd`, to be passed to [`Emitter::commit`].
    pub fn destination(&self, rd: u8) -> u8 {
        match self.x(rd) {
            Place::Register(host) => host,
            _ => RCX,
        }
    }

    /// Like [`Emitter::destination`], for when `still_needed` is read after it is first written.
    pub fn destination_sparing(&self, rd: u8, still_needed: u8) -> u8 {
        if rd == still_needed { RCX } else { self.destination(rd) }
    }

    /// Makes the value in `register` that of `rd`.
    pub fn commit(&mut self, rd: u8, register: u8) {
        if rd != 0 && self.x(rd) != Place::Register(register) {
            x86!(self.asm; mov M(self.x(rd)), R(register));
        }
    }

    /// Like [`Emitter::commit`], but a 32-bit result is sign-extended if that is needed.
    pub fn finish(&mut self, rd: u8, mut register: u8, width: Width) {
        if width == Bits32 && !self.narrow {
            let result = self.destination(rd);
            x86!(self.asm; movsxd R(result), Rd(register));
            register = result;
        }
        self.commit(rd, register);
    }

    /// Copies `source` to `register`. With 32 bits, the upper half may be left as it was.
    pub fn copy(&mut self, register: u8, source: Place, width: Width) {
        if source != Place::Register(register) {
            x86!(self.asm, width; mov R(register), M(source));
        }
    }

    /// A host register that holds register `n`: its own, or `rcx`.
    pub fn in_register(&mut self, n: u8) -> u8 {
        let register = self.destination(n);
        self.copy(register, self.x(n), Bits64);
        register
    }

    pub fn assign(&mut self, rd: u8, source: Place) {
        let register = match source {
            Place::Register(register) => register,
            _ => self.destination(rd),
        };
        self.copy(register, source, Bits64);
        self.commit(rd, register);
    }

    pub fn constant(&mut self, rd: u8, value: i32) {
        match self.x(rd) {
            _ if rd == 0 => {}
            Place::Register(host) if value == 0 => x86!(self.asm; xor Rd(host), Rd(host)),
            Place::Register(host) if value > 0 => x86!(self.asm; mov Rd(host), value),
            place => x86!(self.asm; mov M(place), DWORD value),
        }
    }

    /// Sets `rd` to the address at `distance` from the start of the page.
    pub fn relative(&mut self, rd: u8, distance: i32) {
        let result = self.destination(rd);
        self.sum(result, Variable::PAGE.place(), distance, Bits64);
        self.commit(rd, result);
    }

    /// Puts `source` plus `addend` in `register`.
    pub fn sum(&mut self, register: u8, source: Place, addend: i32, width: Width) {
        match (source, i8::try_from(addend)) {
            _ if addend == 0 => self.copy(register, source, width),
            (Place::Register(base), Ok(near)) if base != register => {
                x86!(self.asm, width; lea R(register), [BYTE Rq(base) + near]);
            }
            (Place::Register(base), Err(_)) if base != register => {
                x86!(self.asm, width; lea R(register), [Rq(base) + addend]);
            }
            _ => {
                self.copy(register, source, width);
                x86!(self.asm, width; add R(register), I(addend));
            }
        }
    }

    /// Sets the flags as for `rs1` less `rs2`.
    pub fn compare(&mut self, rs1: u8, rs2: u8) {
        match (self.x(rs1), self.x(rs2)) {
            (Place::Register(a), _) if rs2 == 0 => x86!(self.asm; test R(a), R(a)),
            (a, _) if rs2 == 0 => x86!(self.asm; cmp M(a), I(0)),
            (a, Place::Register(b)) => x86!(self.asm; cmp M(a), R(b)),
            (_, b) => {
                let a = self.in_register(rs1);
                x86!(self.asm; cmp R(a), M(b));
            }
        }
    }

    pub fn set_if(&mut self, rd: u8, condition: Condition) {
        let result = self.destination(rd);
        self.asm.set_cl_if(condition);
        x86!(self.asm; movzx Rd(result), cl);
        self.commit(rd, result);
    }

    pub fn operate(&mut self, operation: Binary, width: Width, register: u8, operand: Place) {
        match operation {
            Binary::Add => x86!(self.asm, width; add R(register), M(operand)),
            Binary::Sub => x86!(self.asm, width; sub R(register), M(operand)),
            Binary::And => x86!(self.asm, width; and R(register), M(operand)),
            Binary::Or => x86!(self.asm, width; or R(register), M(operand)),
            Binary::Xor => x86!(self.asm, width; xor R(register), M(operand)),
            Binary::Mul => x86!(self.asm, width; imul R(register), M(operand)),
        }
    }

    fn add_constant(&mut self, rd: u8, rs1: u8, addend: i32) {
        if addend == 0 {
            self.assign(rd, self.x(rs1));
        } else if rd == rs1 {
            x86!(self.asm; add M(self.x(rd)), I(addend));
        } else {
            let result = self.destination(rd);
            self.sum(result, self.x(rs1), addend, Bits64);
            self.commit(rd, result);
        }
    }

    fn logic_constant(&mut self, Instruction { op, rd, rs1, imm, .. }: Instruction) {
        let (a, result) = (self.x(rs1), self.destination(rd));
        if (op, imm) == (Op::Andi, 0xff) {
            x86!(self.asm; movzx Rd(result), Mb(a));
            return self.commit(rd, result);
        }
        self.copy(result, a, Bits64);
        match op {
            Op::Andi => x86!(self.asm; and R(result), I(imm)),
            Op::Ori => x86!(self.asm; or R(result), I(imm)),
            _ => x86!(self.asm; xor R(result), I(imm)),
        }
        self.commit(rd, result);
    }

    fn binary(&mut self, operation: Binary, width: Width, instruction: Instruction) {
        let Instruction { rd, mut rs1, mut rs2, .. } = instruction;
        if rd == rs2 && operation != Binary::Sub {
            std::mem::swap(&mut rs1, &mut rs2);
        }
        let result =
            if rs1 == rs2 { self.destination(rd) } else { self.destination_sparing(rd, rs2) };
        match (operation, self.x(rs1), self.x(rs2)) {
            (Binary::Add, Place::Register(a), Place::Register(b)) if a != result => {
                x86!(self.asm, width; lea R(result), [Rq(a) + Rq(b)]);
            }
            (_, a, b) => {
                self.copy(result, a, width);
                self.operate(operation, width, result, b);
            }
        }
        self.finish(rd, result, width);
    }

    fn shift_by_constant(&mut self, shift: Shift, width: Width, instruction: Instruction) {
        let Instruction { rd, rs1, imm, .. } = instruction;
        let (a, result, amount) = (self.x(rs1), self.destination(rd), imm as i8);
        if (shift, width) == (Shift::Arithmetic, Bits32) {
            x86!(self.asm; movsxd R(result), Md(a));
        } else {
            self.copy(result, a, width);
        }
        match shift {
            Shift::Left => x86!(self.asm, width; shl R(result), amount),
            Shift::Right => x86!(self.asm, width; shr R(result), amount),
            Shift::Arithmetic => x86!(self.asm; sar R(result), amount),
        }
        // A word that has been shifted right has its sign already.
        let extended = shift == Shift::Arithmetic || (shift == Shift::Right && amount > 0);
        self.finish(rd, result, if extended { Bits64 } else { width });
    }

    fn shift(&mut self, shift: Shift, width: Width, Instruction { rd, rs1, rs2, .. }: Instruction) {
        let (a, amount, result) = (self.x(rs1), self.in_register(rs2), self.destination(rd));
        match shift {
            Shift::Left => x86!(self.asm, width; shlx R(result), M(a), R(amount)),
            Shift::Right => x86!(self.asm, width; shrx R(result), M(a), R(amount)),
            Shift::Arithmetic => x86!(self.asm, width; sarx R(result), M(a), R(amount)),
        }
        self.finish(rd, result, width);
    }

    fn multiply_high(&mut self, Instruction { op, rd, rs1, rs2, .. }: Instruction) {
        self.copy(RCX, self.x(rs2), Bits64);
        self.in_rax_and_rdx(rs1, RDX, |this| match op {
            Op::Mulh => x86!(this.asm; imul rcx),
            _ => x86!(this.asm; mul rcx),
        });
        self.commit(rd, RCX);
    }

    fn divide(&mut self, width: Width, Instruction { op, rd, rs1, rs2, .. }: Instruction) {
        use Op::*;

        let signed = matches!(op, Div | Rem | Divw | Remw);
        let wanted = if matches!(op, Div | Divu | Divw | Divuw) { RAX } else { RDX };
        // Kernels divide by `x0` to idle in their spin loops.
        if (rs2, wanted) == (0, RAX) {
            return self.constant(rd, -1);
        }
        self.copy(RCX, self.x(rs2), width);
        // The host traps on a divisor of zero, and may on one of minus one.
        x86!(self.asm, width; test R(RCX), R(RCX));
        self.step_if(Condition::EQUAL);
        if signed {
            x86!(self.asm, width; cmp R(RCX), I(-1));
            self.step_if(Condition::EQUAL);
        }
        self.in_rax_and_rdx(rs1, wanted, |this| {
            match (signed, width) {
                (true, Bits64) => x86!(this.asm; cqo),
                (true, Bits32) => x86!(this.asm; cdq),
                (false, _) => x86!(this.asm; xor edx, edx),
            }
            if signed {
                x86!(this.asm, width; idiv R(RCX));
            } else {
                x86!(this.asm, width; div R(RCX));
            }
        });
        self.finish(rd, RCX, width);
    }

    /// Runs an instruction that has fixed registers, with `rs1` in `rax`, and moves `wanted` to `rcx`.
    fn in_rax_and_rdx(&mut self, rs1: u8, wanted: u8, operate: impl FnOnce(&mut Self)) {
        x86!(self.asm; push rax);
        x86!(self.asm; push rdx);
        self.copy(RAX, self.x(rs1), Bits64);
        operate(self);
        x86!(self.asm; mov rcx, R(wanted));
        x86!(self.asm; pop rdx);
        x86!(self.asm; pop rax);
    }
}
