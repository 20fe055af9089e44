# Prints "hi", and exits through HTIF with STATUS.
#include "board.inc"
    put 'h'
    put 'i'
    put '\n'
    li t1, STATUS << 1 | 1
    sd t1, tohost, t0
1:  j 1b

    .data
    .balign 64
    .globl tohost
tohost: .dword 0
