# Prompts, and sends back what it is sent, asleep between keys. "!" powers off and "@" reboots.
#include "board.inc"
    li s0, UART
    li t1, 1
    sb t1, UART_IER(s0)
    li t0, PLIC + 4 * UART_SOURCE
    sw t1, 0(t0)
    li t0, PLIC + 0x2000        # the first context's enable bits
    li t1, 1 << UART_SOURCE
    sw t1, 0(t0)
    li s1, PLIC + 0x200004      # its claim register
    li t1, 1 << 11              # MEIE
    csrw mie, t1
    put '>'
sleep:
    wfi
    lw s2, 0(s1)
next:
    lbu t1, UART_LSR(s0)
    andi t1, t1, 1
    bnez t1, key
    sw s2, 0(s1)
    j sleep
key:
    lbu t2, 0(s0)
    li t1, '!'
    beq t2, t1, off
    li t1, '@'
    beq t2, t1, reboot
    sb t2, 0(s0)
    j next
off:
    power_off
reboot:
    finish 0x7777
