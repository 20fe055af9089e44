//! Address translation and protection.

use super::{everywhere, on_orrery};

#[test]
fn an_access_across_two_pages_uses_both_and_a_fault_names_the_right_half() {
    everywhere(
        "paging; supervisor
        map LEAVES, 1, SPARE + 5 * PAGE, ALL; map LEAVES, 2, SPARE, ALL
        map LEAVES, 3, SPARE + PAGE, ALL & ~W; sfence.vma
        li a1, WINDOW + PAGE; li a2, WINDOW + 2 * PAGE; li a3, WINDOW + 3 * PAGE
        li a4, WINDOW + 4 * PAGE; li a5, 0x1122334455667788
        hot
        sd a5, -3(a2); ld a0, -3(a2); same a0, a5
        li a0, SPARE + 6 * PAGE; lwu a0, -4(a0); expect a0, 0x66778800
        li a0, SPARE; ld a0, (a0); expect a0, 0x1122334455
        faults LOAD_PAGE, WINDOW + PAGE - 3, ld a0, -3(a1)
        faults LOAD_PAGE, WINDOW + 4 * PAGE, lh a0, -1(a4)
        faults STORE_PAGE, WINDOW + 3 * PAGE, sd a5, -4(a3)
        # Neither half of that store was made.
        ld a0, -4(a3); expect a0, 0
        again",
    );
}

#[test]
fn an_instruction_across_two_pages_uses_both_and_a_fault_names_the_right_half() {
    everywhere(
        "paging; supervisor
        # The low half of `li a0, n`, and two high halves with `ret` after each.
        poke SPARE + PAGE - 2, 0x0513, sh
        poke SPARE + 2 * PAGE, 0x80820010; poke SPARE + 3 * PAGE, 0x80820020; fence.i
        li a1, WINDOW + PAGE - 2
        hot 3
        map LEAVES, 0, SPARE, ALL
        .irp n, 1, 2
        map LEAVES, 1, SPARE + (1 + \\n) * PAGE, ALL; sfence.vma
        li a2, 50; 1: jalr a1; expect a0, \\n; addi a2, a2, -1; bnez a2, 1b
        .endr
        map LEAVES, 1, SPARE + 2 * PAGE, ALL & ~X; sfence.vma
        faults FETCH_PAGE, WINDOW + PAGE, jalr a1
        same s11, a1
        map LEAVES, 0, SPARE, 0; map LEAVES, 1, SPARE + 2 * PAGE, ALL; sfence.vma
        faults FETCH_PAGE, WINDOW + PAGE - 2, jalr a1
        again
        # A compressed instruction at the end of a page does not need the next.
        poke SPARE + PAGE - 2, 0x8082, sh; fence.i
        map LEAVES, 0, SPARE, ALL; map LEAVES, 1, 0, 0; sfence.vma
        hot; jalr a1; again",
    );
}

#[test]
fn a_fence_on_one_address_of_a_superpage_drops_all_of_it() {
    on_orrery(
        "paging; supervisor
        .irp n, 0, 1
        poke SPARE + \\n * MEGAPAGE + 9 * PAGE, \\n
        poke SPARE + \\n * MEGAPAGE + 20 * PAGE, 0x80824501 + 4 * \\n # li a0, n; ret
        .endr
        li a1, WINDOW + MEGAPAGE; li a2, WINDOW + MEGAPAGE + 9 * PAGE
        li a3, WINDOW + MEGAPAGE + 20 * PAGE; fence.i
        hot
        .irp n, 0, 1
        map MIDDLE, 1, SPARE + \\n * MEGAPAGE, ALL; sfence.vma a1
        ld a0, (a2); expect a0, \\n
        jalr a3; expect a0, \\n
        .endr
        again",
    );
}

#[test]
fn sum_mxr_and_mprv_act_at_once() {
    everywhere(
        "map LEAVES, 0, SPARE, ALL | U; map LEAVES, 1, SPARE, V | X | A; paging
        poke SPARE, 42; li a1, WINDOW; li a2, WINDOW + PAGE
        hot
        supervisor
        csr s, sstatus, SUM; ld a0, (a1); expect a0, 42; sd a0, (a1)
        faults FETCH_PAGE, WINDOW, jr a1
        csr c, sstatus, SUM
        faults LOAD_PAGE, WINDOW, ld a0, (a1)
        faults STORE_PAGE, WINDOW, sd a0, (a1)
        csr s, sstatus, MXR; ld a0, (a2); expect a0, 42
        csr c, sstatus, MXR
        faults LOAD_PAGE, WINDOW + PAGE, ld a0, (a2)
        machine
        csr c, mstatus, MPP; csr s, mstatus, MPRV; ld a0, (a1); expect a0, 42
        csr s, mstatus, MPP_S | SUM; ld a0, (a1); expect a0, 42
        csr c, mstatus, SUM
        faults LOAD_PAGE, WINDOW, ld a0, (a1)
        csr c, mstatus, MPRV; li a3, SPARE; ld a0, (a3); expect a0, 42
        again",
    );
}

#[test]
fn user_mode_reaches_only_user_pages() {
    everywhere(
        "map LEAVES, 0, SPARE, ALL | U; map LEAVES, 1, SPARE, ALL; paging
        li a1, WINDOW; li a2, WINDOW + PAGE; poke SPARE, 0x8082; fence.i
        hot
        supervisor; ld a0, 8(a2); sd a0, 8(a2); jalr a2; machine
        user; ld a0, 8(a1); sd a0, 8(a1); jalr a1
        faults LOAD_PAGE, WINDOW + PAGE, ld a0, (a2)
        faults STORE_PAGE, WINDOW + PAGE, sd a0, (a2)
        faults FETCH_PAGE, WINDOW + PAGE, jalr a2
        machine
        again",
    );
}

#[test]
fn a_store_after_a_load_still_sets_the_dirty_bit() {
    everywhere(
        "paging; supervisor; li a1, WINDOW
        hot
        .irp store, \"sd a0, 8(a1)\", \"amoadd.w a0, a0, (a1)\", \"fsd fa0, (a1)\"
        map LEAVES, 0, SPARE, V | R | W; sfence.vma
        ld a0, (a1); expect_entry LEAVES, 0, SPARE, V | R | W | A
        ld a0, (a1); \\store; expect_entry LEAVES, 0, SPARE, V | R | W | A | D
        .endr
        # A store that faults leaves the page clean.
        map LEAVES, 0, SPARE, V | R | A; sfence.vma
        ld a0, (a1); faults STORE_PAGE, WINDOW, sd a0, (a1)
        expect_entry LEAVES, 0, SPARE, V | R | A
        again",
    );
}

#[test]
fn without_adue_a_missing_accessed_or_dirty_bit_faults() {
    everywhere(
        "csr c, menvcfg, ADUE; map LEAVES, 0, SPARE, ALL & ~A; map LEAVES, 1, SPARE, ALL & ~D
        paging; supervisor; li a1, WINDOW; li a2, WINDOW + PAGE
        hot
        faults LOAD_PAGE, WINDOW, ld a0, (a1)
        faults FETCH_PAGE, WINDOW, jr a1
        ld a0, (a2); faults STORE_PAGE, WINDOW + PAGE, sd a0, (a2)
        expect_entry LEAVES, 1, SPARE, ALL & ~D
        again",
    );
}

#[test]
fn malformed_entries_and_non_canonical_addresses_fault() {
    everywhere(
        "paging; supervisor; li a1, WINDOW; li a2, WINDOW + MEGAPAGE
        hot 30
        .irp flags, ALL|1<<54, ALL|1<<60, ALL|1<<61, ALL|1<<63, ALL&~V, V|W|A|D, V|W|X|A|D, V
        map LEAVES, 0, SPARE, ALL; sfence.vma; ld a0, (a1)
        map LEAVES, 0, SPARE, (\\flags); sfence.vma
        faults LOAD_PAGE, WINDOW, ld a0, (a1)
        .endr
        map LEAVES, 0, SPARE, ALL
        # A pointer to a table must not have these bits.
        .irp flag, A, D, U
        map MIDDLE, 1, LEAVES, V | \\flag; sfence.vma
        faults LOAD_PAGE, WINDOW + MEGAPAGE, ld a0, (a2)
        .endr
        map MIDDLE, 1, SPARE + PAGE, ALL; sfence.vma
        faults STORE_PAGE, WINDOW + MEGAPAGE, sd a0, (a2)
        .irp high, 1<<39, 1<<63, 0xffffff8000000000
        ld a0, (a1); li a3, WINDOW | \\high
        faults LOAD_PAGE, WINDOW | \\high, ld a0, (a3)
        faults FETCH_PAGE, WINDOW | \\high, jr a3
        .endr
        again",
    );
}

/// As Linux does when memory is short. There are more pages and address spaces than any cache holds.
#[test]
fn an_accessed_bit_cleared_without_a_fence_is_set_again_by_the_next_access() {
    on_orrery(
        "li a1, LEAVES; li a2, MIDDLE; li a3, SPARE >> 2 | V | R | U; li a4, LEAVES >> 2 | V
        hot 512; sd a3, (a1); sd a4, (a2); addi a1, a1, 8; addi a2, a2, 8; again
        # Sixty-four copies of the root.
        li a1, SPARE + PAGE; li a2, ROOT; li a4, PAGE
        hot 64; .irp n, 0, 8, 16, 24; ld a0, \\n(a2); sd a0, \\n(a1); .endr; add a1, a1, a4; again
        paging; csr s, mstatus, SUM; supervisor
        li s2, 1; li s3, 6364136223846793005; li s4, WINDOW; li s5, LEAVES
        li s6, 8 << 60 | (SPARE + PAGE) >> 12
        hot 20000
        mul s2, s2, s3; addi s2, s2, 1
        andi a0, s7, 15; bnez a0, 1f; srli a0, s2, 58; add a0, a0, s6; csrw satp, a0; 1:
        srli a1, s2, 46; andi a2, a1, 511; sh3add a2, a2, s5; slli a1, a1, 12; add a1, a1, s4
        ld a0, (a1); sd a3, (a2)
        ld a0, (a1); ld a0, (a2); expect a0, SPARE >> 2 | V | R | U | A
        again",
    );
}

#[test]
fn protection_rules_apply_in_order_and_to_whole_accesses() {
    everywhere(
        "csr w, pmpaddr0, (SPARE + 8) >> 2; csr w, pmpaddr1, SPARE >> 2 | 3
        csr w, pmpaddr2, (SPARE + 64) >> 2; csr w, pmpaddr3, (SPARE + 128) >> 2
        # Nothing for 4 bytes, reads for the 32 around them, and a range without execution.
        csr w, pmpcfg0, 0x0b001910; li a1, SPARE
        hot
        sw a0, 8(a1); supervisor
        lw a0, 4(a1); lw a0, 12(a1); sd a0, 32(a1); sd a0, 120(a1)
        faults LOAD_ACCESS, SPARE + 8, lw a0, 8(a1)
        faults LOAD_ACCESS, SPARE + 8, ld a0, 8(a1)
        faults STORE_ACCESS, SPARE + 31, sb a0, 31(a1)
        faults LOAD_ACCESS, SPARE + 124, ld a0, 124(a1)
        faults FETCH_ACCESS, SPARE + 64, jr 64(a1)
        machine
        again",
    );
}

#[test]
fn a_locked_rule_binds_machine_mode_and_cannot_be_changed() {
    everywhere(
        "li a1, SPARE; hot; sd a0, (a1); again
        csr w, pmpaddr0, SPARE >> 2; csr w, pmpaddr1, (SPARE + PAGE) >> 2; csr w, pmpcfg0, 0x8900
        sfence.vma
        hot
        ld a0, (a1); faults STORE_ACCESS, SPARE, sd a0, (a1)
        csrw pmpcfg0, zero; expect_csr pmpcfg0, -1, 0x8900
        csrw pmpaddr1, zero; expect_csr pmpaddr1, -1, (SPARE + PAGE) >> 2
        csrw pmpaddr0, zero; expect_csr pmpaddr0, -1, SPARE >> 2
        again",
    );
}

#[test]
fn the_walk_is_subject_to_protection() {
    everywhere(
        "map LEAVES, 0, SPARE, ALL; paging; csr w, pmpaddr0, LEAVES >> 2 | 0x1ff; li a1, WINDOW
        hot
        csrw pmpcfg0, zero; sfence.vma; supervisor; sd a0, (a1); machine
        csr w, pmpcfg0, 0x18; sfence.vma; supervisor
        faults STORE_ACCESS, WINDOW, sd a0, (a1)
        machine
        again",
    );
}
