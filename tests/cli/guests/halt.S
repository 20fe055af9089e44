# Prints "x", and waits for an interrupt that it has not enabled.
#include "board.inc"
    put 'x'
1:  wfi
    j 1b
