# Prompts, sleeps TIMES for SECONDS each, prints "z" and powers off.
#include "board.inc"
    put '>'
    li t1, 1 << 7               # MTIE
    csrw mie, t1
    li s0, MTIMECMP
    li s1, TIMES
    li s2, SECONDS * 10000000
    li s3, 0
1:  add s3, s3, s2
    sd s3, 0(s0)
    wfi
    addi s1, s1, -1
    bnez s1, 1b
    put 'z'
    power_off
