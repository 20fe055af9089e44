// A small guest whose answer depends on its RAM, its disk, its timer and a reboot.
//
// In its first life, processor 0 stirs eight blocks of the disk and writes a dot each round, and
// waits for processor 1's timer between rounds. It then reboots, and prints the blocks' sum.
#include <stdint.h>

#define REGISTER(type, address) (*(volatile type *)(uintptr_t)(address))
#define VIRTIO(offset) REGISTER(uint32_t, 0x10001000 + (offset))
#define UART REGISTER(uint8_t, 0x10000000)
#define FINISHER REGISTER(uint32_t, 0x100000)
#define TIME REGISTER(uint64_t, 0x200bff8)
#define SECOND_TIMER REGISTER(uint64_t, 0x2004008)

enum { ROUNDS = 40, BLOCKS = 8, READ = 0, WRITE = 1, NEXT = 1, DEVICE_WRITES = 2 };

static volatile struct { uint64_t address; uint32_t size; uint16_t flags, next; } table[4]
    __attribute__((aligned(16)));
static volatile struct { uint16_t flags, index, ring[4]; } available;
static volatile struct { uint16_t flags, index; uint32_t ring[8]; } used;
static volatile struct { uint32_t type, unused; uint64_t sector; } request;
static volatile uint8_t status;
static volatile uint64_t sector[64], pages[16][512], ticks;

static void start_disk(void) {
    VIRTIO(0x70) = 3;
    VIRTIO(0x24) = 1;  // Of the features, only VIRTIO_F_VERSION_1.
    VIRTIO(0x20) = 1;
    VIRTIO(0x70) = 11;
    VIRTIO(0x38) = 4;
    VIRTIO(0x80) = (uintptr_t)table;
    VIRTIO(0x90) = (uintptr_t)&available;
    VIRTIO(0xa0) = (uintptr_t)&used;
    VIRTIO(0x44) = 1;
    VIRTIO(0x70) = 15;
}

static void describe(int index, volatile void *data, uint32_t size, uint16_t flags) {
    table[index].address = (uintptr_t)data;
    table[index].size = size;
    table[index].flags = flags;
    table[index].next = index + 1;
}

// Moves the first sector of a block.
static void transfer(uint32_t type, uint64_t block) {
    request.type = type;
    request.sector = 8 * block;
    describe(0, &request, sizeof request, NEXT);
    describe(1, sector, sizeof sector, type == READ ? NEXT | DEVICE_WRITES : NEXT);
    describe(2, &status, 1, DEVICE_WRITES);
    available.index++;
    VIRTIO(0x50) = 0;
    while (used.index != available.index) {}
}

static void stir(void) {
    for (uint64_t round = 0; round < ROUNDS; round++) {
        transfer(READ, round % BLOCKS);
        sector[0] = pages[round % 16][0] = pages[(round + 15) % 16][0] * 31 + sector[0] + round;
        pages[(round + 8) % 16][0] = 0;
        transfer(WRITE, round % BLOCKS);
        UART = '.';
        for (uint64_t seen = ticks; ticks == seen;) {}
    }
}

void start(uint64_t cpu) {
    while (cpu != 0) {
        SECOND_TIMER = TIME + 100;
        __asm__ volatile("csrs mie, %0; wfi" : : "r"(1 << 7));
        ticks++;
    }
    start_disk();
    transfer(READ, BLOCKS);
    if (sector[0] != 1) {
        stir();
        sector[0] = 1;
        transfer(WRITE, BLOCKS);
        FINISHER = 0x7777;
    }
    uint64_t sum = 0;
    for (int block = 0; block < BLOCKS; block++) {
        transfer(READ, block);
        sum += sector[0];
    }
    for (int shift = 60; shift >= 0; shift -= 4) UART = "0123456789abcdef"[sum >> shift & 15];
    FINISHER = 0x5555;
}

// Each processor's stack lies below the end of the first MiB.
__asm__(".globl _start\n_start: li sp, 0x80100000; slli t0, a0, 12; sub sp, sp, t0; j start");
