# What surrounds a random program: its trap handlers, and the report by which QEMU is compared.
#
# A handler mixes every register into a hash, so that a wrong value is remembered even if the
# program overwrites it. Then it goes on:
#   after an ecall          at the next instruction, in machine mode at its physical address
#   after a fetch fault     at ra
#   after another exception at the next instruction
#   after an interrupt      where it was, with the cause removed
#
# The report has x0 to x31, f0 to f31, fcsr, two hashes, the number of traps, and a sum of each page
# of tables and data. With VERBOSE, the cause, epc, tval and hash of each trap come first, and then
# those pages. Each line has an address and the four words there.

.set FINISHER, 0x100000
.set MSIP, 0x2000000
.set MTIMECMP, 0x2004000
.set UART, 0x10000000
.set SUPERVISOR_SOFTWARE, 1
.set MACHINE_SOFTWARE, 3
.set SUPERVISOR_TIMER, 5
.set SSI, 1 << SUPERVISOR_SOFTWARE
.set MPIE, 1 << 7
.set MPP, 3 << 11
.set FS, 3 << 13
.set MPRV, 1 << 17
.set SD, 1 << 63
.set MSTATUS_DIRT, SD | FS
.set ILLEGAL_INSTRUCTION, 2
.set BREAKPOINT, 3
.set ECALLS, 1 << 8 | 1 << 9 | 1 << 11
.set FETCH_FAULTS, 1 << 1 | 1 << 12

# Each hart has a frame for each handler, which the scratch register points to.
.set FRAME, 64
.set FRAME_HASH, 32

.macro mix hash, value
    rori \hash, \hash, 13
    add \hash, \hash, \value
.endm

.macro handler m
    .balign 4
\m\()_handler:
    csrrw t0, \m\()scratch, t0
    sd t1, 0(t0)
    sd t2, 8(t0)
    sd t3, 16(t0)
    sd t4, 24(t0)
    ld t4, FRAME_HASH(t0)
    .irp n, 1,2,3,4,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,30,31
    mix t4, x\n
    .endr
    ld t1, 24(t0)
    mix t4, t1
.if PORTABLE
    # QEMU may not report an illegal instruction, and may report a breakpoint at another mapping.
    csrr t1, \m\()cause
    ori t1, t1, ILLEGAL_INSTRUCTION ^ BREAKPOINT
    li t2, BREAKPOINT
    bne t1, t2, 1f
    csrw \m\()tval, zero
1:
.endif
    .irp name, scratch, cause, epc, tval
    csrr t1, \m\name
    mix t4, t1
    .endr
    # When the floating-point state turns dirty is up to the implementation.
    csrr t1, \m\()status
    li t2, ~MSTATUS_DIRT
    and t1, t1, t2
    mix t4, t1
    sd t4, FRAME_HASH(t0)

    lla t1, traps
    li t2, 1
    amoadd.d t2, t2, (t1)
    li t1, (BODY - LOG) / 32
    bgeu t2, t1, 1f
    slli t2, t2, 5
    lla t1, ram + LOG
    add t2, t2, t1
    csrr t1, \m\()cause
    sd t1, 0(t2)
    csrr t1, \m\()epc
    sd t1, 8(t2)
    csrr t1, \m\()tval
    sd t1, 16(t2)
    sd t4, 24(t2)

1:  csrr t1, \m\()cause
    bltz t1, 4f
    bset t1, zero, t1
    li t2, FETCH_FAULTS
    and t2, t2, t1
    mv t3, ra
    bnez t2, 3f

    # Every mapping of the program starts at a multiple of 2 MiB.
    csrr t3, \m\()epc
    slli t2, t3, 43
    srli t2, t2, 43
    lla t4, ram
    add t2, t2, t4
    li t4, ECALLS
    and t4, t4, t1
    beqz t4, 2f
    mv t3, t2
    li t1, MPP
    csrs mstatus, t1
    li t1, MPIE
    csrc mstatus, t1
2:  lbu t2, (t2)
    not t2, t2
    andi t2, t2, 3
    addi t3, t3, 2
    bnez t2, 3f
    addi t3, t3, 2
3:  csrw \m\()epc, t3
    j 7f

4:  andi t1, t1, 15
    li t2, SUPERVISOR_SOFTWARE
    bne t1, t2, 4f
    csrci \m\()ip, SSI
    j 7f
4:  li t2, MACHINE_SOFTWARE
    bne t1, t2, 5f
    csrr t1, mhartid
    li t2, MSIP
    sh2add t1, t1, t2
    sw zero, (t1)
    j 7f

    # A timer is set again, for a time that depends on the hash.
5:  andi t4, t4, 31
    addi t4, t4, 6
    rdtime t3
    add t4, t4, t3
    li t2, SUPERVISOR_TIMER
    bne t1, t2, 6f
    csrw stimecmp, t4
    j 7f
6:  csrr t1, mhartid
    li t2, MTIMECMP
    sh3add t1, t1, t2
    sd t4, (t1)

7:  ld t1, 0(t0)
    ld t2, 8(t0)
    ld t3, 16(t0)
    ld t4, 24(t0)
    csrrw t0, \m\()scratch, t0
    \m\()ret
.endm

ram:
    lla t0, m_handler
    csrw mtvec, t0
    li t1, KERNEL - RAM
    lla t0, s_handler
    add t0, t0, t1
    csrw stvec, t0
    csrr t0, mhartid
    li t2, 2 * FRAME
    mul t0, t0, t2
    lla t2, frames
    add t0, t0, t2
    csrw mscratch, t0
    addi t0, t0, FRAME
    add t0, t0, t1
    csrw sscratch, t0
    j ram + BODY

    handler m
    handler s

# The program comes here in machine mode.
finish:
    csrw pmpcfg0, zero
    sfence.vma
    csrrw t0, mscratch, t0
    lla t0, results
    .irp n, 1,2,3,4,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    sd x\n, 8 * \n(t0)
    .endr
    csrr t1, mscratch
    sd t1, 8 * 5(t0)
    li t1, FS
    csrs mstatus, t1
    .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
    fsd f\n, 8 * (32 + \n)(t0)
    .endr
    frcsr t1
    sd t1, 8 * 64(t0)
    ld t1, frames + FRAME_HASH
    sd t1, 8 * 65(t0)
    ld t1, frames + FRAME + FRAME_HASH
    sd t1, 8 * 66(t0)
    ld s0, traps
    sd s0, 8 * 67(t0)

    addi s1, t0, 8 * 68
    lla t1, ram + TABLES
    lla t2, ram + PLUGINS
1:  li t3, 0
2:  ld t4, (t1)
    mix t3, t4
    addi t1, t1, 8
    slli t4, t1, 52
    bnez t4, 2b
    sd t3, (s1)
    addi s1, s1, 8
    bne t1, t2, 1b

    ld t1, verbose
    beqz t1, 1f
    lla a0, ram + LOG
    slli a1, s0, 5
    add a1, a1, a0
    lla t1, ram + BODY
    minu a1, a1, t1
    jal print
    lla a0, ram + TABLES
    lla a1, ram + PLUGINS
    jal print
1:  lla a0, results
    mv a1, s1
    jal print
    li t0, FINISHER
    li t1, 0x5555
    sw t1, (t0)
    j .

# Prints the words from a0 up to a1.
print:
    li t0, UART
1:  bgeu a0, a1, 2f
    mv t1, a0
    jal t5, print_word
    .irp offset, 0, 8, 16, 24
    ld t1, \offset(a0)
    jal t5, print_word
    .endr
    li t3, '\n'
    sb t3, (t0)
    addi a0, a0, 32
    j 1b
2:  ret

print_word:
    li t2, 16
1:  rori t1, t1, 60
    andi t3, t1, 15
    lla t4, digits
    add t4, t4, t3
    lbu t3, (t4)
    sb t3, (t0)
    addi t2, t2, -1
    bnez t2, 1b
    li t3, ' '
    sb t3, (t0)
    jr t5

digits: .ascii "0123456789abcdef"

    .balign 4096
results: .skip 1024
frames: .skip 1024
traps: .dword 0
verbose:
.ifdef VERBOSE
    .dword 1
.else
    .dword 0
.endif
