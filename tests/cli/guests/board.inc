# What every guest here shares. Processors other than the first wait for ever.
    .option norvc
    .equ UART, 0x10000000
    .equ UART_IER, 1
    .equ UART_LSR, 5
    .equ FINISHER, 0x100000
    .equ MTIMECMP, 0x2004000
    .equ PLIC, 0xc000000
    .equ UART_SOURCE, 10

    .macro put character
    li t0, UART
    li t1, \character
    sb t1, 0(t0)
    .endm

    .macro finish command
    li t0, FINISHER
    li t1, \command
    sw t1, 0(t0)
    .endm

    .macro power_off
    finish 0x5555
    .endm

    .globl _start
_start:
    beqz a0, first
1:  wfi
    j 1b
first:
