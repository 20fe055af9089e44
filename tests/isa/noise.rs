//! Programs that nobody wrote. Whatever they do, the simulator must neither panic nor overrun its
//! limit, and the models must agree.

use orrery_cpu::riscv::csr;
use orrery_cpu::riscv::decode::decode;
use orrery_cpu::riscv::instruction::{Instruction, Op};

use crate::agreement::Trial;
use crate::dice::{Dice, seeds};
use crate::machine::Halt;
use crate::tools::assemble;

const LIMIT: u64 = 150_000;
const NOISE_BYTES: usize = 8 << 10;

/// Bare noise soon traps to nowhere. This handler steps over what traps, keeps the pc in the noise,
/// points registers at memory and devices, and has a timer break up loops.
const KEEPER: &str = "
    li t0, -1; csrw pmpaddr15, t0; li t0, 0x1f << 56; csrw pmpcfg2, t0
    li t0, 1 << 13; csrs mstatus, t0; li t0, 1 << 7; csrw mie, t0
    lla t0, 1f; csrw mtvec, t0; slli t0, a0, 10; csrw mepc, t0
    .balign 4
1:  li t0, 0x200bff8; ld t1, (t0); addi t1, t1, 9
    csrr t0, mhartid; li t2, 0x2004000; sh3add t0, t0, t2; sd t1, (t0)
    lla sp, noise + 4096; li s0, 0x80100000; li s1, 0x10000000; li a5, 0x10002000; mv a4, sp
    csrr t0, mepc; addi t0, t0, 2; slli t0, t0, 51; srli t0, t0, 51
    lla t1, noise; add t0, t0, t1; csrw mepc, t0
    li t0, 1 << 7; csrs mstatus, t0; andi t0, s2, 3; slli t0, t0, 11; csrs mstatus, t0
    mret
    .balign 4096, 0
noise:
";

#[test]
fn random_bytes_as_firmware_are_harmless() {
    check(30, &[], |dice| dice.bits().to_le_bytes().into());
}

#[test]
fn random_bytes_kept_running_are_harmless() {
    check(20, &assemble(KEEPER), |dice| dice.bits().to_le_bytes().into());
}

#[test]
fn random_instructions_are_harmless() {
    check(40, &assemble(KEEPER), |dice| {
        if dice.one_in(100) {
            return csr_access(dice).to_le_bytes().into();
        }
        loop {
            let bits = dice.bits() as u32 | if dice.one_in(2) { 3 } else { 0 };
            let instruction = decode(bits);
            if instruction.op != Op::Illegal && (is_tame(instruction) || dice.one_in(50)) {
                return bits.to_le_bytes()[..instruction.len.into()].into();
            }
        }
    });
}

/// Whether the instruction is likely to run without a trap, and to let those after it do so.
fn is_tame(Instruction { op, rd, rs1, imm, .. }: Instruction) -> bool {
    /// `sp`, `s0` and `a4`, which the keeper points at memory.
    const POINTERS: [u8; 3] = [2, 8, 14];
    match op {
        _ if POINTERS.contains(&rd) || op == Op::Jalr || op.is_system() => false,
        _ if op == Op::Jal || op.is_branch() => (-16..64).contains(&imm),
        _ if op.access().is_some() || op.is_atomic() => POINTERS.contains(&rs1),
        _ => true,
    }
}

/// Any instruction on a register that exists, but for the one that keeps the program going.
fn csr_access(dice: &mut Dice) -> u32 {
    const SYSTEM: u32 = 0x73;
    loop {
        let bits = dice.bits() as u32 & !0x7f | SYSTEM;
        let name = csr::name((bits >> 20) as u16).filter(|name| name != "mtvec");
        if name.is_some_and(|name| !name.contains("hpm") || dice.one_in(20)) {
            return bits;
        }
    }
}

fn check(quick: u64, keeper: &[u8], piece: impl Fn(&mut Dice) -> Vec<u8>) {
    for seed in seeds(quick) {
        let mut dice = Dice::new(seed);
        let cpus = dice.pick(&[1, 1, 2, 5]);
        let noise = std::iter::repeat_with(|| piece(&mut dice)).flatten().take(NOISE_BYTES);
        let image: Vec<_> = keeper.iter().copied().chain(noise).collect();
        // This names the seed of a panic, too.
        println!("ORRERY_SEED={seed} cargo test --test isa noise");
        let outcome = Trial { image: &image, cpus, limit: LIMIT }.run();
        let (halt, machine) = outcome.unwrap_or_else(|difference| panic!("{difference}"));
        let count = machine.simulation.instructions();
        assert!(count <= LIMIT && (halt != Halt::Limit || count == LIMIT), "{halt:?} at {count}");
    }
}
