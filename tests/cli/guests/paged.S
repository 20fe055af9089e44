# Maps one page of data at 0x1000, with nothing after it, and stores to it from supervisor mode.
#include "board.inc"
    .equ VALID, 0x01
    .equ READ_WRITE, 0x07
    .equ EVERYTHING, 0xcf

    .macro map table, index, target, flags
    la t0, \target
    srli t0, t0, 2
    ori t0, t0, \flags
    sd t0, \table + 8 * \index, t1
    .endm

    map root, 0, middle, VALID
    map root, 2, _start, EVERYTHING
    map middle, 0, leaves, VALID
    map leaves, 1, data, READ_WRITE
    li t0, -1
    csrw pmpaddr0, t0
    csrwi pmpcfg0, 0x1f
    la t0, root
    srli t0, t0, 12
    li t1, 8 << 60              # Sv39
    or t0, t0, t1
    csrw satp, t0
    li t0, 1 << 11              # MPP
    csrw mstatus, t0
    la t0, supervisor
    csrw mepc, t0
    mret
supervisor:
    li t0, 0x1000
    sd t0, 8(t0)
stored:
    j stored

    .data
    .balign 4096
root: .zero 4096
middle: .zero 4096
leaves: .zero 4096
data: .fill 512, 8, 0x12345678
