//! The ends of the address space, and of the tables that the simulator keeps.

use super::on_orrery;

#[test]
fn accesses_and_code_run_from_the_last_page_into_the_first() {
    on_orrery(
        ".set LAST, SPARE + 2 * PAGE; .set FIRST, SPARE; .set TABLES, SPARE + 4 * PAGE
        map ROOT, 511, TABLES, V; map TABLES, 511, TABLES + PAGE, V; map TABLES + PAGE, 511, LAST, ALL
        map ROOT, 0, MIDDLE, V; map LEAVES, 0, FIRST, ALL
        # `c.li a0, 1`, then `addi a0, a0, 2` across the edge, then `ret`.
        poke LAST + PAGE - 4, 0x05134505, sw; poke FIRST, 0x80820025, sw
        paging; supervisor
        hot
        ld a0, -4(zero); expect a0, 0x8082002505134505
        lwu a0, -4(zero); lwu a1, (zero); expect a0, 0x05134505; expect a1, 0x80820025
        jalr ra, -4(zero); expect a0, 3
        li a1, 1 << 32; faults LOAD_PAGE, 1 << 32, ld a0, (a1)
        faults FETCH_PAGE, 1 << 32, jalr a1
        again
        map LEAVES, 0, 0, 0
        hot
        faults LOAD_PAGE, 0, lb a0, (zero)
        faults FETCH_PAGE, 0, jalr ra, -4(zero)
        li ra, 1; faults FETCH_PAGE, 0, ret
        again
        machine; csrw satp, zero",
    );
}

#[test]
fn calls_need_never_return() {
    on_orrery(
        "li a0, 30000; li a1, 30000 * 100
        1: .rept 100; jal . + 4; .endr; addi a0, a0, -1; bnez a0, 1b
        rdinstret a0; sltu a0, a1, a0; expect a0, 1",
    );
}

/// Each change of the mapping empties the jump cache, which has stamps for fewer than this.
#[test]
fn an_indirect_jump_follows_a_mapping_that_changes_thousands_of_times() {
    on_orrery(
        "poke SPARE, 0x80824501; poke SPARE + PAGE, 0x80824505 # li a0, n; ret
        paging; supervisor; li a1, WINDOW; li a2, LEAVES; li a3, SPARE >> 2 | ALL
        hot 20000
        cpop a4, s7; andi a4, a4, 1; slli a5, a4, 10; add a5, a5, a3; sd a5, (a2)
        jalr a1; same a0, a4; jalr a1; same a0, a4
        again",
    );
}

/// So many pages have been used that the flush moves the TLB to fresh memory.
#[test]
fn hot_code_outlives_the_flush_of_a_full_tlb() {
    on_orrery(
        ".set OTHER, SPARE + 2 * PAGE; poke SPARE + PAGE, 1
        li a1, LEAVES; li a2, MIDDLE; li a3, SPARE >> 2 | ALL; li a4, LEAVES >> 2 | V
        hot 512; sd a3, (a1); sd a4, (a2); addi a1, a1, 8; addi a2, a2, 8; again
        map OTHER, 0, SPARE + PAGE, ALL; paging; supervisor
        li a1, WINDOW; li a2, MIDDLE; li a3, OTHER >> 2 | V; li s2, PAGE
        hot 8
        li a5, 20000; mv a6, a1; 1: ld a0, (a6); add a6, a6, s2; addi a5, a5, -1; bnez a5, 1b
        ld a0, (a1); sd a3, (a2); ld a5, (a1); sd a4, (a2); ld a6, (a1)
        expect a0, 0; expect a5, 1; expect a6, 0
        again",
    );
}
