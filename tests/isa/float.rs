//! The software floating point, against QEMU's and against the host's hardware.

use std::fmt::Write;

use orrery_cpu::riscv::float::{BOX, Rounding, evaluate};
use orrery_cpu::riscv::instruction::{FloatOp, Precision};

use crate::agreement::Trial;
use crate::dice::{Dice, seeds, widths};
use crate::machine::Halt;
use crate::tools::{assemble, qemu};

/// Each operation, with `_` for its format. It reads `fa0` to `fa2` or `a0`, and writes `fa3` or `a3`.
const OPERATIONS: &str = "
    fadd._ fa3, fa0, fa1; fsub._ fa3, fa0, fa1; fmul._ fa3, fa0, fa1; fdiv._ fa3, fa0, fa1;
    fsqrt._ fa3, fa0; fmin._ fa3, fa0, fa1; fmax._ fa3, fa0, fa1;
    fmadd._ fa3, fa0, fa1, fa2; fmsub._ fa3, fa0, fa1, fa2;
    fnmadd._ fa3, fa0, fa1, fa2; fnmsub._ fa3, fa0, fa1, fa2;
    fsgnj._ fa3, fa0, fa1; fsgnjn._ fa3, fa0, fa1; fsgnjx._ fa3, fa0, fa1;
    feq._ a3, fa0, fa1; flt._ a3, fa0, fa1; fle._ a3, fa0, fa1; fclass._ a3, fa0;
    fcvt.w._ a3, fa0; fcvt.wu._ a3, fa0; fcvt.l._ a3, fa0; fcvt.lu._ a3, fa0;
    fcvt._.w fa3, a0; fcvt._.wu fa3, a0; fcvt._.l fa3, a0; fcvt._.lu fa3, a0";
/// These are also tried with each static mode in place of `?`, which must win over `frm`.
const STATIC: &str = "fmul._ fa3, fa0, fa1, ?; fcvt.w._ a3, fa0, ?; fcvt.wu._ a3, fa0, ?;
    fcvt.l._ a3, fa0, ?; fcvt.lu._ a3, fa0, ?";
const ONLY_SINGLE: &str = "fcvt.d.s fa3, fa0; fmv.x.w a3, fa0; fmv.w.x fa3, a0";
const ONLY_DOUBLE: &str = "fcvt.s.d fa3, fa0; fmv.x.d a3, fa0; fmv.d.x fa3, a0";

/// A macro that runs an instruction on each case in each mode. The results and flags go into
/// one hash for each mode, which is sent through the UART.
const SWEEP: &str = r"
.macro sweep instruction:vararg
    li s0, 0
1:  fsrm s0
    lla s1, cases
    lla s2, cases_end
    li s3, 0
2:  fld fa0, 0(s1); fld fa1, 8(s1); fld fa2, 16(s1); ld a0, 24(s1)
    fmv.d.x fa3, zero; li a3, 0
    \instruction
    fmv.x.d t0, fa3; or t0, t0, a3; fsflags t1, zero
    add s3, s3, t0; rori s3, s3, 23; mul s3, s3, s4; xor s3, s3, t1
    addi s1, s1, 32
    bne s1, s2, 2b
    .rept 8; sb s3, (s5); srli s3, s3, 8; .endr
    addi s0, s0, 1
    li t0, 5
    bne s0, t0, 1b
.endm
    li t0, 1 << 13; csrs mstatus, t0
    li s4, 0x9e3779b97f4a7c15
    li s5, 0x10000000
";

#[test]
fn single_precision_results_and_flags_are_qemus_in_every_mode() {
    sweep(Precision::Single, "s", ONLY_SINGLE);
}

#[test]
fn double_precision_results_and_flags_are_qemus_in_every_mode() {
    sweep(Precision::Double, "d", ONLY_DOUBLE);
}

fn sweep(precision: Precision, format: &str, extra: &str) {
    let fixed = ["rne", "rtz", "rdn", "rup", "rmm"].map(|mode| STATIC.replace('?', mode));
    let operations = format!("{OPERATIONS}; {extra}; {}", fixed.join(";")).replace('_', format);
    let operations: Vec<_> = operations.split(';').map(str::trim).collect();
    for seed in seeds(1) {
        let mut source = SWEEP.to_owned();
        operations.iter().for_each(|operation| writeln!(source, "sweep {operation}").unwrap());
        source += "li t0, 0x100000; li t1, 0x5555; sw t1, (t0); j .; .balign 4096; cases:\n";
        let mut dice = Dice::new(seed);
        for [a, b, c] in cases(&mut dice, precision, 3000) {
            writeln!(source, ".dword {a:#x}, {b:#x}, {c:#x}, {:#x}", dice.integer()).unwrap();
        }
        let image = assemble(&(source + "cases_end:\n"));

        let trial = Trial { image: &image, cpus: 1, limit: u64::MAX };
        let (halt, machine) = trial.run().unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
        let (status, theirs) = qemu(&image, 1);
        assert_eq!((halt, status, theirs.len()), (Halt::PowerOff(0), 0, 40 * operations.len()));
        for (n, (ours, theirs)) in machine.output.chunks(8).zip(theirs.chunks(8)).enumerate() {
            assert_eq!(ours, theirs, "`{}` in mode {}, seed {seed}", operations[n / 5], n % 5);
        }
    }
}

#[test]
fn arithmetic_to_nearest_is_the_hosts() {
    macro_rules! check {
        ($float:ty, $precision:expr, $boxing:expr, $seed:expr) => {
            for registers in cases(&mut Dice::new($seed), $precision, 200_000) {
                let registers = registers.map(|register| register | $boxing);
                let [a, b, c] = registers.map(|register| <$float>::from_bits(register as _));
                for (op, due) in [
                    (FloatOp::Add, a + b),
                    (FloatOp::Sub, a - b),
                    (FloatOp::Mul, a * b),
                    (FloatOp::Div, a / b),
                    (FloatOp::Sqrt, a.sqrt()),
                    (FloatOp::Madd, a.mul_add(b, c)),
                    (FloatOp::Nmsub, (-a).mul_add(b, c)),
                    (FloatOp::FromL, registers[0] as i64 as $float),
                    (FloatOp::FromLu, registers[0] as $float),
                ] {
                    let (bits, _) = evaluate(op, $precision, registers, Rounding::NearestEven);
                    let got = <$float>::from_bits(bits as _);
                    let same = got.to_bits() == due.to_bits() || (got.is_nan() && due.is_nan());
                    assert!(same, "{op:?} of {registers:x?} is {due:e}, not {got:e}");
                }
            }
        };
    }
    for seed in seeds(1) {
        check!(f32, Precision::Single, BOX, seed);
        check!(f64, Precision::Double, 0, seed);
    }
}

/// All triples of special values, then `count` seeded ones. Many of those are related, so that
/// sums cancel and products land at the edges of the range.
fn cases(dice: &mut Dice, precision: Precision, count: usize) -> Vec<[u64; 3]> {
    let (exponent_bits, fraction_bits) = widths(precision);
    let (sign, normal) = (1_u64 << (exponent_bits + fraction_bits), 1 << fraction_bits);
    let (infinity, boxing) = (sign - normal, if precision == Precision::Single { BOX } else { 0 });
    let (one, quiet) = (sign / 2 - normal, infinity + normal / 2);
    let specials = [0, 1, normal, one, infinity - 1, infinity, infinity + 1, quiet];
    let specials = specials.map(|bits| [bits | boxing, bits | sign | boxing]).concat();
    let mut cases: Vec<_> = (0..specials.len().pow(3))
        .map(|n| [1, 16, 256].map(|stride| specials[n / stride % specials.len()]))
        .collect();

    let compute = |op, a, b| evaluate(op, precision, [a, b, 0], Rounding::TowardZero).0;
    cases.extend((0..count).map(|_| {
        let [a, b, c] = [(); 3].map(|()| dice.float(precision));
        let edge = dice.pick(&[1, normal, normal, infinity - 1]) | boxing;
        let kind = dice.below(8);
        let mut near = |bits: u64| (bits ^ (dice.below(2) * sign) ^ dice.below(4)) | boxing;
        match kind {
            0 => [a, near(a), c],
            1 | 2 => [a, b, near(compute(FloatOp::Mul, a, b))],
            3 => [a, near(compute(FloatOp::Div, edge, a)), near(boxing)],
            4 => [near(compute(FloatOp::Mul, edge, b)), b, c],
            _ => [a, b, c],
        }
    }));
    cases
}
