# Says that it has started, and then counts in memory for ever.
#include "board.inc"
    put '>'
    la t0, total
1:  ld t1, 0(t0)
    addi t1, t1, 1
    sd t1, 0(t0)
    j 1b

    .data
    .balign 4096
total: .dword 0
