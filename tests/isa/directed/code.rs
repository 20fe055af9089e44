//! Code that changes, or moves, while it is hot.

use orrery_machine::PhysAddr;

use super::{LIMIT, Program, everywhere, on_orrery};
use crate::machine::{Engine, Halt, Machine};

#[test]
fn a_block_can_rewrite_its_own_next_instruction() {
    on_orrery(
        "hot 2000
        # For 63 trips in 64 the store goes elsewhere, so that the block is translated.
        andi a1, s7, 63; lla a2, 1f; li a3, SPARE
        czero.nez a2, a2, a1; czero.eqz a3, a3, a1; or a2, a2, a3
        slli a3, s7, 4; sh a3, 2(a2)
        1: .insn i OP_IMM, 0, a0, zero, 1984 + 64 - 4096
        addi a1, s7, 63; andi a1, a1, -64; slli a1, a1, 52; srai a1, a1, 52; same a0, a1
        again",
    );
}

#[test]
fn a_device_can_rewrite_hot_code() {
    on_orrery(
        ".set ENTROPY, 0x10002000; .set DESCRIPTOR, SPARE; .set OFFERS, SPARE + PAGE
        poke ENTROPY + 0x70, 3, sw; poke ENTROPY + 0x24, 1, sw; poke ENTROPY + 0x20, 1, sw
        poke ENTROPY + 0x70, 11, sw; poke ENTROPY + 0x38, 1, sw
        poke ENTROPY + 0x80, DESCRIPTOR, sw; poke ENTROPY + 0x90, OFFERS, sw
        poke ENTROPY + 0xa0, SPARE + 2 * PAGE, sw; poke ENTROPY + 0x44, 1, sw
        poke ENTROPY + 0x70, 15, sw
        # One byte for the device to write: the top of an immediate.
        lla a1, 2f + 3; li a2, DESCRIPTOR; sd a1, (a2); poke DESCRIPTOR + 8, 2 << 32 | 1
        li s2, 0; li s3, 0; li s4, OFFERS; li s5, SPARE + 2 * PAGE
        1: hot
        2: .insn i OP_IMM, 0, a0, zero, 0
        lb a2, (a1); slli a2, a2, 4; same a0, a2
        again
        or s3, s3, a0; addi s2, s2, 1; sh s2, 2(s4); poke ENTROPY + 0x50, 0, sw
        3: lh a2, 2(s5); bne a2, s2, 3b
        fence.i; li a2, 40; bne s2, a2, 1b
        expect s3, -16",
    );
}

#[test]
fn a_debugger_can_rewrite_hot_code() {
    const START: u64 = 0x8000_5000;
    const LOAD_ONE: u16 = 0x4505;
    let program = Program::new("1: c.li a0, 0; beqz a0, 1b");
    for engine in Engine::ALL {
        let mut machine = Machine::new(&program.image, 1, engine);
        assert_eq!(machine.run_to(10_000), Halt::Limit);
        machine.simulation.ram_mut().write(PhysAddr(START), &LOAD_ONE.to_le_bytes()).unwrap();
        program.check(&machine.run_to(LIMIT), &machine);
        assert!(machine.simulation.instructions() < 10_100, "{engine:?}");
    }
}

#[test]
fn a_function_can_rewrite_the_instruction_that_it_returns_to() {
    everywhere(
        "lla a1, 1f; li a2, 0
        hot 1000
        jal 2f; 1: .insn i OP_IMM, 0, a0, zero, 0
        same a0, a2
        again; pass
        .balign 4096; 2: andi a3, s7, 63; bnez a3, 3f
        addi a2, a2, 1; slli a3, a2, 4; sh a3, 2(a1); fence.i; 3: ret",
    );
}

#[test]
fn the_second_half_of_an_instruction_across_two_pages_can_be_rewritten() {
    everywhere(
        "lla a1, 1f; li a2, 0
        hot 1000
        jal 1f; same a0, a2
        andi a3, s7, 63; bnez a3, 2f; addi a2, a2, 1; slli a3, a2, 4; sh a3, 2(a1); fence.i; 2:
        again; pass
        .balign 4096; .skip 4094; 1: .insn i OP_IMM, 0, a0, zero, 0; ret",
    );
}

/// The window holds one of two pages that call `a1`, and then say which they are.
#[test]
fn a_function_can_return_to_a_page_that_it_has_replaced() {
    everywhere(
        ".irp n, 0, 1
        poke SPARE + \\n * PAGE, 0x8602450195828606 + (\\n << 34) # mv a2, ra; jalr a1; li a0, n; jr a2
        .endr
        # A second address space has the other page.
        .set OTHER, SPARE + 2 * PAGE; li a3, ROOT; li a4, OTHER
        .irp n, 0, 16; ld a0, \\n(a3); sd a0, \\n(a4); .endr
        map OTHER, 1, OTHER + PAGE, V; map OTHER + PAGE, 0, OTHER + 2 * PAGE, V
        map OTHER + 2 * PAGE, 0, SPARE + PAGE, ALL; map LEAVES, 0, SPARE, ALL
        fence.i; paging; supervisor; li a3, WINDOW; li a4, 0
        lla a1, 1f; hot 1024; jalr a3; same a0, a4; again
        lla a1, 2f; hot 1024; jalr a3; same a0, a4; again; pass
        1: andi a5, s7, 63; bnez a5, 3f; xori a4, a4, 1
        li a5, LEAVES; ld a6, (a5); xori a6, a6, PAGE >> 2; sd a6, (a5); sfence.vma; ret
        2: andi a5, s7, 63; bnez a5, 3f; xori a4, a4, 1
        li a5, (ROOT ^ OTHER) >> 12; csrr a6, satp; xor a6, a6, a5; csrw satp, a6; sfence.vma
        3: ret",
    );
}

#[test]
fn one_page_of_code_knows_at_which_address_it_runs() {
    everywhere(
        "# auipc a0, 0; j to the next page, where one of two constants is loaded before the return.
        poke SPARE, 0x7fd0006f00000517; poke SPARE + PAGE, 0x80824585
        poke SPARE + 2 * PAGE, 0x80824589; fence.i
        map LEAVES, 0, SPARE, ALL; map LEAVES, 1, SPARE + PAGE, ALL
        map LEAVES, 4, SPARE, ALL; map LEAVES, 5, SPARE + 2 * PAGE, ALL
        map LEAVES, 8, SPARE, ALL; map LEAVES, 9, SPARE + PAGE, ALL | U
        paging; supervisor
        hot
        li a2, WINDOW; jalr a2; same a0, a2; expect a1, 1
        li a2, WINDOW + 4 * PAGE; jalr a2; same a0, a2; expect a1, 2
        li a2, WINDOW + 8 * PAGE; faults FETCH_PAGE, WINDOW + 9 * PAGE, jalr a2
        again",
    );
}

/// A region that does not fit is first assembled as if it did, over the addresses of the slow paths.
#[test]
fn the_code_cache_can_fill_with_code_that_has_few_slow_paths() {
    on_orrery(
        "lla a1, 1f; li a2, 1000; li a3, 7
        hot 200
        sh2add a4, s7, a1; li a0, 0; jalr a4; expect a0, 142
        again; pass
        1: .rept 300; .rept 15; mulh t0, t1, t2; .endr; divu a0, a2, a3; .endr; ret",
    );
}
