//! Every integer instruction feeding every other. A translator fuses such pairs, and leaves out
//! work whose result it takes to be unneeded, each by a rule that a random program seldom meets.

use std::fmt::Write;

use crate::agreement::Trial;
use crate::dice::{Dice, seeds};
use crate::machine::Halt;
use crate::tools::{assemble, qemu};

const BINARY: &str = "add sub sll slt sltu xor srl sra or and addw subw sllw srlw sraw mul mulh
    mulhu mulhsu mulw div remu divuw remw add.uw sh1add sh3add.uw andn orn xnor max minu rol rolw
    ror rorw bclr bext bset czero.eqz";
const UNARY: &str = "clz clzw ctz cpop cpopw sext.b sext.h zext.h orc.b rev8";
/// Each with the immediates at which some rule changes.
const IMMEDIATE: [(&str, &[i32]); 5] = [
    ("addi addiw ori xori slti sltiu", &[0, -1]),
    ("andi", &[255, 2047, -2048]),
    ("slli srli srai", &[0, 3, 31, 32, 33, 48, 56]),
    ("slliw srliw sraiw", &[0, 16, 24, 31]),
    ("rori roriw slli.uw bexti bseti", &[31]),
];

const ROUNDS: u64 = 8;

/// Instructions that write `D` from `A`, and perhaps `B`.
fn templates() -> Vec<String> {
    let mut all = vec!["lui D, 0x80000".to_owned(), "lui D, 0x7ffff".into(), "auipc D, 1".into()];
    all.extend(
        BINARY.split_whitespace().flat_map(|op| ["A, B", "B, A"].map(|s| format!("{op} D, {s}"))),
    );
    all.extend(UNARY.split_whitespace().map(|op| format!("{op} D, A")));
    for (ops, immediates) in IMMEDIATE {
        for op in ops.split_whitespace() {
            all.extend(immediates.iter().map(|immediate| format!("{op} D, A, {immediate}")));
        }
    }
    all
}

/// A program that folds every result into `x31`, and prints that.
fn program(seed: u64) -> String {
    let (mut dice, templates) = (Dice::new(seed), templates());
    let mut text =
        format!("li x29, 0x9e3779b97f4a7c15; li x30, {ROUNDS}; li x31, {seed}\nround:\n");
    let pairs = templates.iter().flat_map(|a| templates.iter().map(move |b| (a, b)));
    for ((first, second), in_place) in pairs.flat_map(|pair| [(pair, false), (pair, true)]) {
        let base = dice.below(28);
        let [a, b, middle, other] = [0, 1, 2, 3].map(|n| format!("x{}", 1 + (base + 7 * n) % 28));
        let result = if in_place { &middle } else { &other };
        let fill = |template: &str, rd: &str, rs1: &str| {
            template.replace('D', rd).replace('A', rs1).replace('B', &b)
        };
        // The value in between is overwritten unseen, and so is the upper half of some results.
        let fold = dice.pick(&["mv", "mv", "mv", "sext.w"]);
        writeln!(
            text,
            "mul x31, x31, x29; rori {a}, x31, 23; rori {b}, x31, 41; {}; {}
             {fold} {other}, {result}; li {middle}, 0; add x31, x31, {other}",
            fill(first, &middle, &a),
            fill(second, result, &middle),
        )
        .unwrap();
    }
    text + "addi x30, x30, -1; beqz x30, 1f; jump round, x1
        1: li x1, 0x10000000; .rept 8; sb x31, (x1); srli x31, x31, 8; .endr
        li x1, 0x100000; li x2, 0x5555; sw x2, (x1)
        2: j 2b\n"
}

#[test]
fn every_pair_of_integer_instructions_agrees_with_qemu() {
    for seed in seeds(1) {
        let image = assemble(&program(seed));
        let outcome = Trial { image: &image, cpus: 1, limit: 10_000_000 }.run();
        let (halt, machine) =
            outcome.unwrap_or_else(|difference| panic!("seed {seed}: {difference}"));
        assert_eq!(halt, Halt::PowerOff(0), "seed {seed}");
        assert_eq!(qemu(&image, 1), (0, machine.output), "seed {seed}");
    }
}
