# Prints for ever.
#include "board.inc"
1:  put 'y'
    put '\n'
    j 1b
