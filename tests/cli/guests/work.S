# Each processor adds its number plus 1 to `total`, ROUNDS times, with a pause between. The first then
# takes a trap, waits for the others, and powers off with status 7. Those sleep once they are done.
    .option norvc
    .equ UART, 0x10000000
    .equ FINISHER, 0x100000
    .equ ROUNDS, 3

    .globl _start
_start:
    la t0, handler
    csrw mtvec, t0
    li t0, 1 << 13              # mstatus.FS
    csrs mstatus, t0
    li t0, 3
    fcvt.d.l fa0, t0
    la s0, total
    addi s1, a0, 1
    li s2, ROUNDS
round:
    call pause
add:
    amoadd.d zero, s1, (s0)
added:
    addi s2, s2, -1
    bnez s2, round
    beqz a0, first
sleep:
    wfi
asleep:
    j sleep

first:
    ecall
returned:
    call pause
    call pause
load:
    ld s3, 0(s0)
loaded:
    li t0, UART
    addi t1, s3, '0'
    sb t1, 0(t0)
off:
    li t0, FINISHER
    li t1, 7 << 16 | 0x3333
    sw t1, 0(t0)

handler:
    csrr t0, mepc
    addi t0, t0, 4
    csrw mepc, t0
    mret

# It takes several turns.
    .type pause, @function
pause:
    .cfi_startproc
    li t0, 30000
1:  addi t0, t0, -1
    bnez t0, 1b
    ret
    .cfi_endproc
    .size pause, . - pause

    .data
    .balign 4096
total: .dword 0
