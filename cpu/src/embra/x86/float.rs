//! Floating point on the host's scalar AVX and FMA instructions.
//!
//! They give IEEE's results and flags, as RISC-V does, but for NaNs and conversions out of range.
//! Those are stepped. The host may have raised flags by then, but only ones that the guest's
//! instruction raises too.

use dynasmrt::DynasmApi;

use super::assembler::{Condition, Place, Width};
use super::emitter::Emitter;
use super::frame::hart;
use super::mxcsr;
use super::registers::{RCX, XMM0, XMM1};
use crate::riscv::csr::status;
use crate::riscv::float::Rounding;
use crate::riscv::instruction::Precision::{Double, Single};
use crate::riscv::instruction::{DYNAMIC_ROUNDING, FloatOp, Instruction, Precision};

/// Assembles the first mnemonic for single precision and the second for double. The last operand
/// is a [`Place`].
macro_rules! scalar {
    ($asm:expr, $precision:expr; $single:ident $double:ident $(Rx($n:expr),)* X($place:expr) $($rest:tt)*) => {
        match $precision {
            Single => x86!($asm; $single $(Rx($n),)* Xd($place) $($rest)*),
            Double => x86!($asm; $double $(Rx($n),)* Xq($place) $($rest)*),
        }
    };
}

/// What the trace has already made sure of.
#[derive(Default)]
pub(super) struct FloatFacts {
    enabled: bool,
    dirty: bool,
    /// The host rounds as this `rm` field asks.
    rounding: Option<u8>,
    /// A bit for each register that holds a single-precision number, properly boxed.
    boxed: u32,
}

impl Emitter<'_> {
    pub fn require_floats(&mut self) {
        if !std::mem::replace(&mut self.floats.enabled, true) {
            x86!(self.asm; test Md(hart!(csr.mstatus)), status::FS as i32);
            self.decline_if(Condition::EQUAL);
        }
    }

    /// Leaves the instruction that makes the state dirty to the interpreter.
    pub fn require_dirty_floats(&mut self) {
        self.floats.enabled = true;
        if !std::mem::replace(&mut self.floats.dirty, true) {
            const _: () = assert!((status::SD as i64) < 0);
            x86!(self.asm; cmp M(hart!(csr.mstatus)), I(0));
            self.decline_if(!Condition::NEGATIVE);
        }
    }

    /// Moves bits into `rd` from guest memory or an integer register.
    pub fn load_float(&mut self, precision: Precision, rd: u8, source: Place) {
        let result = self.float_destination(rd);
        match precision {
            Single => {
                self.fill_box(XMM0);
                x86!(self.asm; vpinsrd Rx(result), xmm0, Md(source), 0);
            }
            Double => x86!(self.asm; vmovq Rx(result), Mq(source)),
        }
        self.commit_float(precision, rd, result);
    }

    /// Moves the bits of register `n` to guest memory or a host register.
    pub fn store_float(&mut self, precision: Precision, n: u8, destination: Place) {
        let value = self.in_vector(n, XMM0);
        match precision {
            Single => x86!(self.asm; vmovd Md(destination), Rx(value)),
            Double => x86!(self.asm; vmovq Mq(destination), Rx(value)),
        }
    }

    pub fn float(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        use FloatOp::*;

        let Instruction { rd, rs1, rs2, .. } = instruction;
        let (rm, rs3) = (instruction.rm(), instruction.rs3());
        if op == MoveToInt {
            self.require_floats();
            self.store_float(precision, rs1, Place::Register(RCX));
            return self.finish(rd, RCX, width(precision));
        }
        self.require_dirty_floats();
        if op == Class || (rm != DYNAMIC_ROUNDING && usize::from(rm) >= mxcsr::ROUNDING.len()) {
            self.step();
            self.floats.boxed &= !(1 << rd);
            return;
        }
        if op.rounds() && (rm == DYNAMIC_ROUNDING || !op.writes_integer()) {
            self.require_rounding(rm);
        }
        if (precision == Single) != (op == Convert) && !op.reads_integer() {
            let operands = &[rs1, rs2, rs3][..op.operands()];
            operands.iter().for_each(|&n| self.require_boxed(n));
        }

        match op {
            MoveFromInt => self.load_float(precision, rd, self.x(rs1)),
            Sgnj | Sgnjn | Sgnjx => self.inject_sign(op, precision, instruction),
            Min | Max => self.extreme(op, precision, instruction),
            Eq | Lt | Le => self.compare_floats(op, precision, instruction),
            ToW | ToWu | ToL | ToLu => self.round_to_integer(op, precision, instruction),
            FromW | FromWu | FromL | FromLu => self.convert_integer(op, precision, instruction),
            _ => self.arithmetic(op, precision, instruction),
        }
    }

    fn require_rounding(&mut self, rm: u8) {
        if self.floats.rounding.replace(rm) == Some(rm) {
        } else if rm == DYNAMIC_ROUNDING {
            x86!(self.asm; cmp Mb(hart!(csr.frm)), mxcsr::ROUNDING.len() as i8);
            self.decline_if(!Condition::BELOW);
        } else {
            x86!(self.asm; cmp Mb(hart!(csr.frm)), rm as i8);
            self.decline_if(!Condition::EQUAL);
        }
    }

    fn require_boxed(&mut self, n: u8) {
        if self.floats.boxed & 1 << n != 0 {
            return;
        }
        self.floats.boxed |= 1 << n;
        let upper_half = self.upper_half(n);
        x86!(self.asm; cmp Md(upper_half), I(-1));
        self.decline_if(!Condition::EQUAL);
    }

    /// A single-precision result takes its box from the first operand.
    fn arithmetic(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        use FloatOp::*;

        let Instruction { rd, rs1, rs2, .. } = instruction;
        let (a, b) = (self.in_vector(rs1, XMM1), self.registers.f(rs2));
        if op.operands() == 3 {
            self.copy_float(XMM0, instruction.rs3());
        }
        match op {
            Add => scalar!(self.asm, precision; vaddss vaddsd Rx(XMM0), Rx(a), X(b)),
            Sub => scalar!(self.asm, precision; vsubss vsubsd Rx(XMM0), Rx(a), X(b)),
            Mul => scalar!(self.asm, precision; vmulss vmulsd Rx(XMM0), Rx(a), X(b)),
            Div => scalar!(self.asm, precision; vdivss vdivsd Rx(XMM0), Rx(a), X(b)),
            Madd => scalar!(self.asm, precision; vfmadd231ss vfmadd231sd Rx(XMM0), Rx(a), X(b)),
            Msub => scalar!(self.asm, precision; vfmsub231ss vfmsub231sd Rx(XMM0), Rx(a), X(b)),
            // The two architectures name the negated forms the other way round.
            Nmsub => scalar!(self.asm, precision; vfnmadd231ss vfnmadd231sd Rx(XMM0), Rx(a), X(b)),
            Nmadd => scalar!(self.asm, precision; vfnmsub231ss vfnmsub231sd Rx(XMM0), Rx(a), X(b)),
            Sqrt if precision == Single => x86!(self.asm; vsqrtss xmm0, Rx(a), Rx(a)),
            Sqrt => x86!(self.asm; vsqrtsd xmm0, Rx(a), Rx(a)),
            _ if precision == Double => x86!(self.asm; vcvtss2sd xmm0, Rx(a), Rx(a)),
            _ => {
                self.fill_box(XMM0);
                x86!(self.asm; vcvtsd2ss xmm0, xmm0, Rx(a));
            }
        }
        self.step_if_unordered(precision, XMM0, Place::Register(XMM0));
        self.commit_float(precision, rd, XMM0);
    }

    fn inject_sign(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        let Instruction { rd, rs1, rs2, .. } = instruction;
        let a = self.in_vector(rs1, XMM1);
        if op == FloatOp::Sgnj && rs1 == rs2 {
            return self.commit_float(precision, rd, a);
        }
        // The sign bit of `xmm0` comes to say whether that of the first operand changes.
        let (b, result) = (self.in_vector(rs2, XMM0), self.float_destination(rd));
        match op {
            FloatOp::Sgnjx => x86!(self.asm; vandps xmm0, Rx(b), [rip + 0]),
            _ => {
                x86!(self.asm; vxorps xmm0, Rx(a), Rx(b));
                match op {
                    FloatOp::Sgnj => x86!(self.asm; vandps xmm0, xmm0, [rip + 0]),
                    _ => x86!(self.asm; vandnps xmm0, xmm0, [rip + 0]),
                }
            }
        }
        self.asm.refer_to(self.routines.sign_bit(precision));
        x86!(self.asm; vxorps Rx(result), Rx(a), xmm0);
        self.commit_float(precision, rd, result);
    }

    /// Of two zeros the host picks the second, so both orders are tried and their signs combined.
    fn extreme(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        let Instruction { rd, rs1, rs2, .. } = instruction;
        let (a, b) = (self.in_vector(rs1, XMM0), self.in_vector(rs2, XMM1));
        self.step_if_unordered(precision, a, Place::Register(b));
        for (result, first, second) in [(XMM0, a, rs2), (XMM1, b, rs1)] {
            let second = self.registers.f(second);
            match op {
                FloatOp::Min => {
                    scalar!(self.asm, precision; vminss vminsd Rx(result), Rx(first), X(second))
                }
                _ => scalar!(self.asm, precision; vmaxss vmaxsd Rx(result), Rx(first), X(second)),
            }
        }
        match op {
            FloatOp::Min => x86!(self.asm; vorps xmm0, xmm0, xmm1),
            _ => x86!(self.asm; vandps xmm0, xmm0, xmm1),
        }
        self.commit_float(precision, rd, XMM0);
    }

    fn compare_floats(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        let Instruction { rd, rs1, rs2, .. } = instruction;
        let (a, b) = (self.registers.f(rs1), self.in_vector(rs2, XMM0));
        if op == FloatOp::Eq {
            let a = self.in_vector(rs1, XMM1);
            match precision {
                Single => x86!(self.asm; vcmpeqss xmm0, Rx(a), Rx(b)),
                Double => x86!(self.asm; vcmpeqsd xmm0, Rx(a), Rx(b)),
            }
            let result = self.destination(rd);
            x86!(self.asm; vmovd Rd(result), xmm0);
            x86!(self.asm; and Rd(result), I(1));
            return self.commit(rd, result);
        }
        // Unordered operands count as below, so the question is put the other way round.
        scalar!(self.asm, precision; vcomiss vcomisd Rx(b), X(a));
        self.set_if(rd, if op == FloatOp::Lt { Condition::ABOVE } else { !Condition::BELOW });
    }

    fn round_to_integer(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        use FloatOp::*;

        let Instruction { rd, rs1, .. } = instruction;
        let mut value = self.in_vector(rs1, XMM0);
        // The bits of the sign and exponent tell whether the number is in range however it rounds.
        let magnitude_bits = match op {
            ToW => 31,
            ToWu => 32,
            _ => 63,
        };
        let limit = match precision {
            Single => {
                x86!(self.asm; vmovd ecx, Rx(value));
                (127 + magnitude_bits) << 23
            }
            Double => {
                x86!(self.asm; vpextrd ecx, Rx(value), 1);
                (1023 + magnitude_bits) << 20
            }
        };
        if matches!(op, ToW | ToL) {
            x86!(self.asm; and ecx, i32::MAX);
        }
        x86!(self.asm; cmp ecx, limit - 1);
        self.step_if(!Condition::BELOW);

        let rm = instruction.rm();
        if rm != DYNAMIC_ROUNDING && rm != Rounding::TowardZero as u8 {
            let (mode, source) = (mxcsr::ROUNDING[usize::from(rm)] as i8, Place::Register(value));
            scalar!(self.asm, precision; vroundss vroundsd Rx(XMM0), Rx(value), X(source), mode);
            value = XMM0;
        }
        let result = self.destination(rd);
        match (rm == DYNAMIC_ROUNDING, precision) {
            (true, Single) => x86!(self.asm; vcvtss2si R(result), Rx(value)),
            (true, Double) => x86!(self.asm; vcvtsd2si R(result), Rx(value)),
            (false, Single) => x86!(self.asm; vcvttss2si R(result), Rx(value)),
            (false, Double) => x86!(self.asm; vcvttsd2si R(result), Rx(value)),
        }
        self.finish(rd, result, if op == ToWu { Width::Bits32 } else { Width::Bits64 });
    }

    fn convert_integer(&mut self, op: FloatOp, precision: Precision, instruction: Instruction) {
        let Instruction { rd, rs1, .. } = instruction;
        let (mut source, result) = (self.x(rs1), self.float_destination(rd));
        if op == FloatOp::FromWu {
            x86!(self.asm; mov ecx, Md(source));
            source = Place::Register(RCX);
        } else if op == FloatOp::FromLu {
            self.compare(rs1, 0);
            self.step_if(Condition::NEGATIVE);
        }
        self.fill_box(XMM0);
        let width = if op == FloatOp::FromW { Width::Bits32 } else { Width::Bits64 };
        match precision {
            Single => x86!(self.asm, width; vcvtsi2ss Rx(result), xmm0, M(source)),
            Double => x86!(self.asm, width; vcvtsi2sd Rx(result), xmm0, M(source)),
        }
        self.commit_float(precision, rd, result);
    }

    fn step_if_unordered(&mut self, precision: Precision, a: u8, b: Place) {
        scalar!(self.asm, precision; vucomiss vucomisd Rx(a), X(b));
        self.step_if(Condition::UNORDERED);
    }

    fn fill_box(&mut self, vector: u8) {
        x86!(self.asm; vpcmpeqd Rx(vector), Rx(vector), Rx(vector));
    }

    /// A place that holds bits 32 to 63 of register `n`.
    fn upper_half(&mut self, n: u8) -> Place {
        match self.registers.f(n) {
            Place::Hart(at) => Place::Hart(at + 4),
            _ => {
                x86!(self.asm; vpextrd ecx, Rx(self.float_destination(n)), 1);
                Place::Register(RCX)
            }
        }
    }

    fn float_destination(&self, rd: u8) -> u8 {
        match self.registers.f(rd) {
            Place::Register(host) => host,
            _ => XMM0,
        }
    }

    /// A vector register that holds register `n`: its own, or `scratch`.
    fn in_vector(&mut self, n: u8, scratch: u8) -> u8 {
        if let Place::Register(host) = self.registers.f(n) {
            return host;
        }
        self.copy_float(scratch, n);
        scratch
    }

    fn copy_float(&mut self, vector: u8, n: u8) {
        match self.registers.f(n) {
            Place::Register(host) => x86!(self.asm; vmovaps Rx(vector), Rx(host)),
            home => x86!(self.asm; vmovq Rx(vector), Mq(home)),
        }
    }

    fn commit_float(&mut self, precision: Precision, rd: u8, vector: u8) {
        match self.registers.f(rd) {
            Place::Register(host) if host == vector => {}
            Place::Register(host) => x86!(self.asm; vmovaps Rx(host), Rx(vector)),
            home => x86!(self.asm; vmovq Mq(home), Rx(vector)),
        }
        self.floats.boxed = self.floats.boxed & !(1 << rd) | u32::from(precision == Single) << rd;
    }
}

fn width(precision: Precision) -> Width {
    if precision == Single { Width::Bits32 } else { Width::Bits64 }
}
