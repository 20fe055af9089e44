// The least that passes for a booted guest: it writes "up" to its console, and "ready" to the
// agent's first port.
#include <stdint.h>

#define REGISTER(type, address) (*(volatile type *)(uintptr_t)(address))
#define VIRTIO(offset) REGISTER(uint32_t, 0x10003000 + (offset))
#define UART REGISTER(uint8_t, 0x10000000)

// Port 1 transmits on this queue (virtio 1.2, section 5.3.2).
enum { QUEUE = 5 };

static const char ready[] = "ready\n";
static struct { const char *address; uint32_t size; uint16_t flags, next; } table
    __attribute__((aligned(16))) = {ready, sizeof ready - 1, 0, 0};
static struct { uint16_t flags, index, ring[1]; } available = {0, 1, {0}};
static uint32_t used[4];

void _start(uint64_t cpu) {
    if (cpu == 0) {
        UART = 'u';
        UART = 'p';
        VIRTIO(0x70) = 3;
        VIRTIO(0x20) = 2;  // VIRTIO_CONSOLE_F_MULTIPORT, and then VIRTIO_F_VERSION_1.
        VIRTIO(0x24) = 1;
        VIRTIO(0x20) = 1;
        VIRTIO(0x70) = 11;
        VIRTIO(0x30) = QUEUE;
        VIRTIO(0x38) = 1;
        VIRTIO(0x80) = (uintptr_t)&table;
        VIRTIO(0x90) = (uintptr_t)&available;
        VIRTIO(0xa0) = (uintptr_t)used;
        VIRTIO(0x44) = 1;
        VIRTIO(0x70) = 15;
        VIRTIO(0x50) = QUEUE;
    }
    for (;;) __asm__ volatile("wfi");
}
