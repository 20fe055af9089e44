//! The unprivileged instructions' awkward corners.

use super::{everywhere, on_orrery};

#[test]
fn singles_are_boxed_and_an_unboxed_operand_is_the_canonical_nan() {
    everywhere(
        "poke SPARE, 0x123456783f800000; li a1, SPARE
        hot
        flw fa0, (a1); expect_float fa0, 0xffffffff3f800000, 0
        ld a2, (a1); fmv.w.x fa0, a2; expect_float fa0, 0xffffffff3f800000, 0
        fadd.s fa2, fa0, fa0; expect_float fa2, 0xffffffff40000000, 0
        fli fa1, 0xfffffffe3f800000
        fadd.s fa2, fa0, fa1; expect_float fa2, 0xffffffff7fc00000, 0
        fmadd.s fa2, fa0, fa0, fa1; expect_float fa2, 0xffffffff7fc00000, 0
        fsqrt.s fa2, fa1; expect_float fa2, 0xffffffff7fc00000, 0
        fneg.s fa2, fa1; expect_float fa2, 0xffffffffffc00000, 0
        fmin.s fa2, fa1, fa0; expect_float fa2, 0xffffffff3f800000, 0
        fcvt.d.s fa2, fa1; expect_float fa2, 0x7ff8000000000000, 0
        fclass.s a2, fa1; expect_flagged a2, 1 << 9, 0
        feq.s a2, fa0, fa1; expect_flagged a2, 0, 0
        fcvt.w.s a2, fa1; expect_flagged a2, 0x7fffffff, NV
        # Moves and stores do not look at the box.
        fmv.x.w a2, fa1; expect a2, 0x3f800000
        fsw fa1, 8(a1); ld a2, 8(a1); expect a2, 0x3f800000
        again",
    );
}

#[test]
fn arithmetic_never_passes_on_a_nan_payload() {
    everywhere(
        "fli fa0, 0xfff8000000001234; fli fa1, 0x7ff0000000001234; fli fa2, 0x3ff0000000000000
        fli fa3, 0xffffffffffc01234
        hot
        .irp op, fadd.d, fsub.d, fmul.d, fdiv.d
        \\op fa4, fa0, fa2; expect_float fa4, 0x7ff8000000000000, 0
        \\op fa4, fa2, fa1; expect_float fa4, 0x7ff8000000000000, NV
        .endr
        fsqrt.d fa4, fa0; expect_float fa4, 0x7ff8000000000000, 0
        fnmadd.d fa4, fa2, fa2, fa0; expect_float fa4, 0x7ff8000000000000, 0
        fcvt.s.d fa4, fa1; expect_float fa4, 0xffffffff7fc00000, NV
        fcvt.d.s fa4, fa3; expect_float fa4, 0x7ff8000000000000, 0
        fmul.s fa4, fa3, fa3; expect_float fa4, 0xffffffff7fc00000, 0
        # Sign injection is not arithmetic.
        fneg.d fa4, fa1; expect_float fa4, 0xfff0000000001234, 0
        again",
    );
}

#[test]
fn conversion_to_an_integer_rounds_then_saturates_then_sign_extends() {
    everywhere(
        "hot
        fli fa0, 0x41dfffffffe00000 # 2^31 - 0.5
        fcvt.w.d a1, fa0, rtz; expect_flagged a1, 0x7fffffff, NX
        fcvt.w.d a1, fa0, rne; expect_flagged a1, 0x7fffffff, NV
        fcvt.wu.d a1, fa0, rne; expect_flagged a1, 0xffffffff80000000, NX
        fli fa0, 0xc1e0000000100000 # -2^31 - 0.5
        fcvt.w.d a1, fa0, rne; expect_flagged a1, 0xffffffff80000000, NX
        fcvt.w.d a1, fa0, rdn; expect_flagged a1, 0xffffffff80000000, NV
        fli fa0, 0xbfe0000000000000 # -0.5
        fcvt.lu.d a1, fa0, rtz; expect_flagged a1, 0, NX
        fcvt.wu.d a1, fa0, rdn; expect_flagged a1, 0, NV
        fli fa0, 0x43e0000000000000 # 2^63
        fcvt.l.d a1, fa0, rtz; expect_flagged a1, 0x7fffffffffffffff, NV
        fcvt.lu.d a1, fa0, rtz; expect_flagged a1, 1 << 63, 0
        fcvt.wu.d a1, fa0, rtz; expect_flagged a1, -1, NV
        fneg.d fa0, fa0; fcvt.l.d a1, fa0, rtz; expect_flagged a1, 1 << 63, 0
        fli fa0, 0xfff8000000000000 # A NaN counts as large, whatever its sign.
        fcvt.w.d a1, fa0, rtz; expect_flagged a1, 0x7fffffff, NV
        fcvt.lu.d a1, fa0, rtz; expect_flagged a1, -1, NV
        fli fa0, 0xffffffffff800000 # Minus infinity
        fcvt.l.s a1, fa0; expect_flagged a1, 1 << 63, NV
        fcvt.wu.s a1, fa0; expect_flagged a1, 0, NV
        again",
    );
}

#[test]
fn minimum_and_maximum_order_zeros_and_skip_one_nan() {
    everywhere(
        "fli fa0, 0; fli fa1, 1 << 63; fli fa2, 0xfff8000000000001; fli fa3, 0x7ff0000000000001
        hot
        fmin.d fa4, fa0, fa1; expect_float fa4, 1 << 63, 0
        fmin.d fa4, fa1, fa0; expect_float fa4, 1 << 63, 0
        fmax.d fa4, fa0, fa1; expect_float fa4, 0, 0
        fmax.d fa4, fa1, fa0; expect_float fa4, 0, 0
        fmax.d fa4, fa2, fa1; expect_float fa4, 1 << 63, 0
        fmin.d fa4, fa0, fa2; expect_float fa4, 0, 0
        fmin.d fa4, fa3, fa0; expect_float fa4, 0, NV
        fmax.d fa4, fa2, fa2; expect_float fa4, 0x7ff8000000000000, 0
        again",
    );
}

#[test]
fn ties_go_away_from_zero_in_the_fifth_mode() {
    everywhere(
        "fli fa0, 0x3ff0000000000000; fli fa1, 0x3ca0000000000000 # 1 and 2^-53
        fli fa2, 0xc004000000000000; li a1, 0x1000001 # -2.5 and 2^24 + 1
        hot
        fadd.d fa4, fa0, fa1, rne; expect_float fa4, 0x3ff0000000000000, NX
        fadd.d fa4, fa0, fa1, rmm; expect_float fa4, 0x3ff0000000000001, NX
        fcvt.l.d a2, fa2, rne; expect_flagged a2, -2, NX
        fcvt.l.d a2, fa2, rmm; expect_flagged a2, -3, NX
        fsrmi 4
        fadd.d fa4, fa0, fa1; expect_float fa4, 0x3ff0000000000001, NX
        fcvt.s.w fa4, a1; expect_float fa4, 0xffffffff4b800001, NX
        fsrmi 0
        fcvt.s.w fa4, a1; expect_float fa4, 0xffffffff4b800000, NX
        again",
    );
}

#[test]
fn a_reserved_rounding_mode_is_illegal_only_where_it_is_used() {
    everywhere(
        "hot
        .irp mode, 5, 6, 7
        fsrmi \\mode
        illegal fadd.d fa0, fa0, fa0
        fadd.d fa0, fa0, fa0, rne; fmin.d fa0, fa0, fa0
        .endr
        fsrmi 0
        illegal .insn r OP_FP, 5, 1, fa0, fa0, fa0
        again",
    );
}

#[test]
fn multiply_add_rounds_once_and_has_its_own_invalid_cases() {
    everywhere(
        "fli fa0, 0; fli fa1, 0x7ff0000000000000; fli fa2, 0x7ff8000000000000
        fli fa3, 0x3ff0000000000001; fli fa5, 0x3ff0000000000002 # 1 + 2^-52 and 1 + 2^-51
        hot
        fmadd.d fa4, fa0, fa1, fa2; expect_float fa4, 0x7ff8000000000000, NV
        fnmsub.d fa4, fa1, fa0, fa2; expect_float fa4, 0x7ff8000000000000, NV
        fmsub.d fa4, fa1, fa3, fa1; expect_float fa4, 0x7ff8000000000000, NV
        fmadd.d fa4, fa1, fa3, fa2; expect_float fa4, 0x7ff8000000000000, 0
        fmsub.d fa4, fa3, fa3, fa5; expect_float fa4, 0x3970000000000000, 0 # 2^-104
        # The product is negated, not the sum.
        fnmsub.d fa4, fa0, fa3, fa0; expect_float fa4, 0, 0
        fnmadd.d fa4, fa0, fa3, fa0; expect_float fa4, 1 << 63, 0
        again",
    );
}

#[test]
fn tininess_is_detected_after_rounding() {
    everywhere(
        "fli fa0, 0x380ffffff0000000; fli fa1, 0x380fffffe0000000 # 2^-126 less 2^-151 and 2^-150
        hot
        fcvt.s.d fa2, fa0; expect_float fa2, 0xffffffff00800000, NX
        fcvt.s.d fa2, fa1; expect_float fa2, 0xffffffff00800000, UF | NX
        fcvt.s.d fa2, fa0, rtz; expect_float fa2, 0xffffffff007fffff, UF | NX
        again",
    );
}

#[test]
fn any_change_to_floating_point_state_makes_it_dirty() {
    on_orrery(
        ".macro dirties instruction:vararg
        fsflags zero; csr c, mstatus, FS & ~FS_CLEAN; expect_csr mstatus, SD | FS, FS_CLEAN
        \\instruction
        expect_csr sstatus, SD | FS, SD | FS
        .endm
        li a1, SPARE; fli fa1, 0x7ff0000000000001; fli fa2, 0x3ff8000000000000
        hot
        dirties fld fa0, (a1)
        dirties flw fa0, (a1)
        dirties fmv.d.x fa0, a1
        dirties fadd.d fa0, fa2, fa2
        dirties fsgnj.d fa0, fa2, fa2
        dirties fsflagsi 1
        dirties fsrmi 1
        dirties fscsr zero
        # These change nothing but the flags.
        dirties feq.d a2, fa1, fa1
        dirties fcvt.w.d zero, fa2
        again",
    );
}

#[test]
fn floating_point_is_illegal_while_it_is_off() {
    everywhere(
        "li a1, SPARE
        hot
        csr c, mstatus, FS
        illegal fld fa0, (a1)
        illegal fsw fa0, (a1)
        illegal fmv.x.d a2, fa0
        illegal fadd.s fa0, fa0, fa0
        illegal frflags a2
        expect_csr mstatus, SD | FS, 0
        csr s, mstatus, FS; fld fa0, (a1)
        again",
    );
}

#[test]
fn the_destination_may_be_a_source_or_x0() {
    everywhere(
        "hot
        .irp r, a1, s2, t3, sp, ra
        li \\r, 3; li a2, 10; sub \\r, a2, \\r; expect \\r, 7
        li \\r, 3; sll \\r, \\r, \\r; expect \\r, 24
        li \\r, 3; div \\r, a2, \\r; expect \\r, 3
        li \\r, -1; mulhsu \\r, \\r, \\r; expect \\r, -1
        li \\r, 3; sh2add \\r, a2, \\r; expect \\r, 43
        li \\r, 3; andn \\r, a2, \\r; expect \\r, 8
        li \\r, 3; czero.eqz \\r, a2, \\r; expect \\r, 10
        li \\r, SPARE; sd a2, (\\r); amoswap.d \\r, \\r, (\\r); expect \\r, 10
        li \\r, SPARE; ld \\r, (\\r); expect \\r, SPARE
        li \\r, 3; csrw mscratch, a2; csrrw \\r, mscratch, \\r; expect \\r, 10
        lla \\r, 2f; jalr \\r, (\\r); 1: j fail; 2: lla a2, 1b; same \\r, a2
        .endr
        li a1, SPARE; addi zero, a1, 1; ld zero, (a1); lui zero, 1; mv a2, zero; expect a2, 0
        # What goes with the result still happens.
        sd zero, (a1); amoadd.d zero, a1, (a1); ld a2, (a1); expect a2, SPARE
        li a1, 0xf0000000; faults LOAD_ACCESS, 0xf0000000, ld zero, (a1)
        again",
    );
}

#[test]
fn indirect_jumps_clear_bit_0() {
    everywhere(
        "hot
        lla a1, 1f; jr 1(a1); j fail; 1: auipc a2, 0; same a2, a1
        lla a1, 1f + 1; jr a1; j fail; 1: auipc a2, 0; addi a2, a2, 1; same a2, a1
        # The bit is cleared after the addition.
        lla a1, 1f - 1; jr 1(a1); j fail; 1:
        jal 1f; auipc a2, 0; andi a2, a2, 1; expect a2, 0; j 2f; 1: ori ra, ra, 1; ret; 2:
        again",
    );
}

#[test]
fn division_never_traps() {
    everywhere(
        "li a1, 1 << 63; li a2, -1; li a3, 0x180000000; li a4, 1 << 32; li a5, 0
        hot
        div a0, a1, a2; expect a0, 1 << 63
        rem a0, a1, a2; expect a0, 0
        divw a0, a3, a2; expect a0, 0xffffffff80000000
        remw a0, a3, a2; expect a0, 0
        .irp op, div, divu; \\op a0, a3, a5; expect a0, -1; .endr
        .irp op, rem, remu; \\op a0, a3, zero; expect a0, 0x180000000; .endr
        # The low word of this divisor is zero.
        .irp op, divw, divuw; \\op a0, a3, a4; expect a0, -1; .endr
        .irp op, remw, remuw; \\op a0, a3, a4; expect a0, 0xffffffff80000000; .endr
        again",
    );
}

#[test]
fn every_store_conditional_ends_the_reservation() {
    everywhere(
        "li a1, SPARE; addi a2, a1, 1024
        hot
        1: lr.d a3, (a1); sc.d a4, s7, (a1); bnez a4, 1b
        sc.d a4, zero, (a1); expect a4, 1
        lr.w a3, (a1); sc.w a4, s7, (a2); expect a4, 1
        sc.w a4, zero, (a1); expect a4, 1
        ld a3, (a1); same a3, s7
        ld a3, (a2); expect a3, 0
        again",
    );
}

#[test]
fn atomics_must_be_aligned_and_fault_as_stores() {
    on_orrery(
        "li a1, SPARE + 4; li a2, 0xf0000000
        hot
        faults LOAD_MISALIGNED, SPARE + 4, lr.d a3, (a1)
        faults STORE_MISALIGNED, SPARE + 4, sc.d a3, a3, (a1)
        faults STORE_MISALIGNED, SPARE + 4, amoadd.d a3, a3, (a1)
        faults STORE_ACCESS, 0xf0000000, amoor.w a3, a3, (a2)
        again",
    );
}
