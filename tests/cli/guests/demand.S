# Jumps to 0x1000 with paging on. That faults once, and the handler maps it to the code that ends.
#include "board.inc"
    li t0, -1
    csrw pmpaddr0, t0
    csrwi pmpcfg0, 0x1f
    la t0, handler
    csrw mtvec, t0
    la s0, root
    srli t0, s0, 12
    li t1, 8 << 60              # Sv39
    or t0, t0, t1
    csrw satp, t0
    li t0, 1 << 11              # supervisor mode
    csrw mstatus, t0
    li t0, 0x1000
    csrw mepc, t0
    mret
handler:
    bnez s1, off
    li s1, 0x80000000 >> 2 | 0xcf
    sd s1, 0(s0)
    mret
off:
    power_off

    .org 0x1000
    ecall

    .data
    .balign 4096
root: .zero 4096
