# The language of the directed tests. It keeps gp, s7 to s11, t5 and t6 for itself.
#
# A program that fails powers off with the line of its latest check as the status. Gas gives | and &
# a higher precedence than + and -, and shifts a higher one still.

.set FINISHER, 0x100000
.set MSIP, 0x2000000
.set MTIMECMP, 0x2004000
.set MTIME, 0x200bff8
.set PLIC, 0xc000000
.set UART, 0x10000000

# mstatus
.set SIE, 1 << 1;  .set MIE, 1 << 3;  .set SPIE, 1 << 5;  .set MPIE, 1 << 7;  .set SPP, 1 << 8
.set MPP, 3 << 11;  .set MPP_S, 1 << 11;  .set FS, 3 << 13;  .set FS_CLEAN, 2 << 13
.set MPRV, 1 << 17;  .set SUM, 1 << 18;  .set MXR, 1 << 19
.set TVM, 1 << 20;  .set TW, 1 << 21;  .set TSR, 1 << 22;  .set SD, 1 << 63
# mip and mie
.set SSI, 1 << 1;  .set MSI, 1 << 3;  .set STI, 1 << 5;  .set MTI, 1 << 7;  .set SEI, 1 << 9
# menvcfg
.set ADUE, 1 << 61;  .set STCE, 1 << 63
# mcause
.set FETCH_ACCESS, 1;  .set ILLEGAL, 2;  .set BREAKPOINT, 3
.set LOAD_MISALIGNED, 4;  .set LOAD_ACCESS, 5;  .set STORE_MISALIGNED, 6;  .set STORE_ACCESS, 7
.set FETCH_PAGE, 12;  .set LOAD_PAGE, 13;  .set STORE_PAGE, 15;  .set INTERRUPT, 1 << 63
# fflags
.set NX, 1;  .set UF, 2;  .set OF, 4;  .set DZ, 8;  .set NV, 16
# Page-table entries
.set V, 1;  .set R, 2;  .set W, 4;  .set X, 8;  .set U, 16;  .set A, 64;  .set D, 128
.set ALL, V | R | W | X | A | D

# With paging on, the window's pages are mapped by LEAVES and its megapages by MIDDLE.
.set WINDOW, 0x40000000
.set PAGE, 0x1000
.set MEGAPAGE, 0x200000
# Memory for the tests' use: all zeros, and aligned to a megapage.
.set SPARE, 0x80400000
# What user mode adds to the program's addresses.
.set USER_OFFSET, 0x40000000

# Repeats what lies between `hot` and `again`.
.macro hot trips=80
    li s7, \trips
99:
.endm
.macro again
    addi s7, s7, -1
    bnez s7, 99b
.endm

.macro same found, due
    li gp, LINE
    beq \found, \due, .Lsame\@
    mv t5, \found
    j fail
.Lsame\@:
.endm
.macro expect register, value
    li t6, \value
    same \register, t6
.endm
.macro expect_csr name, mask, value
    csrr t5, \name
    li t6, \mask
    and t5, t5, t6
    expect t5, \value
.endm

# The instruction must trap. Leaves mtval in s10 and mepc in s11, and goes on in the same mode.
.macro traps cause, instruction:vararg
    li gp, LINE
    lla s8, .Ltrapped\@
    \instruction
    j fail
.Ltrapped\@:
    expect s9, \cause
.endm
.macro faults cause, address, instruction:vararg
    traps \cause, \instruction
    expect s10, \address
.endm
.macro illegal instruction:vararg
    traps ILLEGAL, \instruction
.endm

# Applies csrw, csrs or csrc with a constant.
.macro csr op, name, value
    li t6, \value
    csr\op \name, t6
.endm
.macro poke address, value, store=sd
    li t5, \address
    li t6, \value
    \store t6, (t5)
.endm

.macro fli register, bits
    li t6, \bits
    fmv.d.x \register, t6
.endm
# Checks a register's bits and the flags, and clears the flags.
.macro expect_float register, bits, flags
    fmv.x.d t5, \register
    expect_flagged t5, \bits, \flags
.endm
.macro expect_flagged register, value, flags
    expect \register, \value
    fsflags t5, zero
    expect t5, \flags
.endm

# Changes of mode. The last two start from machine mode.
.macro machine
    ecall
.endm
.macro supervisor
    lla t5, .Lthere\@
    csr c, mstatus, MPP | MPIE
    csr s, mstatus, MPP_S
    csrw mepc, t5
    mret
.Lthere\@:
.endm
.macro user
    lla t5, .Lthere\@
    csrr t6, satp
    beqz t6, .Lbare\@
    li t6, USER_OFFSET
    add t5, t5, t6
.Lbare\@:
    csr c, mstatus, MPP | MPIE
    csrw mepc, t5
    mret
.Lthere\@:
.endm

.macro paging
    csr w, satp, 8 << 60 | ROOT >> 12
    sfence.vma
.endm
.macro map table, index, address, flags
    poke \table + 8 * (\index), (\address) >> 2 | \flags
.endm
.macro expect_entry table, index, address, flags
    li t5, \table + 8 * (\index)
    ld t5, (t5)
    expect t5, (\address) >> 2 | \flags
.endm

# Waits until `count` harts have come here.
.macro rendezvous count
    li t5, ARRIVALS + 8 * LINE
    li t6, 1
    amoadd.d zero, t6, (t5)
.Lwait\@:
    ld t6, (t5)
    addi t6, t6, -\count
    bnez t6, .Lwait\@
.endm
.macro park
    csrw mie, zero
    wfi
    j . - 4
.endm
.macro pass
    li gp, 0
    j fail
.endm

    lla t0, handler
    csrw mtvec, t0
    csr w, pmpaddr15, -1
    csr w, pmpcfg2, 0x1f << 56
    csr s, mstatus, FS
    csr s, menvcfg, ADUE
    csrr a0, mhartid
    li gp, 255
    li s8, 0
    j start

    .balign 4
handler:
    csrr s9, mcause
    addi t6, s9, -8
    sltiu t6, t6, 4
    bnez t6, 1f
    mv t5, s9
    beqz s8, fail
    csrr s10, mtval
    csrr s11, mepc
    csrw mepc, s8
    li s8, 0
    # An interrupt is taken once.
    bgez s9, 2f
    csrw mie, zero
2:  mret
    # An environment call goes on in machine mode.
1:  csrr s11, mepc
    li t6, ~USER_OFFSET
    and s11, s11, t6
    jr 4(s11)

fail:
    ecall
    csr c, mstatus, MPRV
    li t6, 0x5555
    beqz gp, 1f
    slli gp, gp, 16
    li t6, 0x3333
1:  or gp, gp, t6
    li t6, FINISHER
    sw gp, (t6)
    j .

.set ARRIVALS, 0x80001000
.set ROOT, 0x80002000
.set MIDDLE, 0x80003000
.set LEAVES, 0x80004000
    .org 0x2000
    .dword ALL, MIDDLE >> 2 | V, 0x80000000 >> 2 | ALL, 0x80000000 >> 2 | ALL | U
    .org 0x3000
    .dword LEAVES >> 2 | V
    .org 0x5000
start:
