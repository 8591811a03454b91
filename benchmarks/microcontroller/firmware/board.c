/* Start-up of a Cortex-M4F, and the little that the C and C++ libraries need of a system. */
#include "board.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define FPU_ON (0xFu << 20)
#define TIMER_ON 9u       /* with its flag of expiry; the interrupt itself stays masked */
#define PAINT 0xA5C3E187u /* marks the stack that has never been used */

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT_EXTENDED = 0x20, APPLICATION_EXIT = 0x20026 };
enum { MODE_READ = 0, MODE_WRITE = 4 };

typedef void (*handler)(void);

extern char data_start[], data_end[], data_image[], bss_end[], flash_end[];
extern uint32_t stack_limit[], stack_top[];
extern handler constructors[], constructors_end[];
int main(void);

void *__dso_handle;
static char *heap_end = bss_end, *heap_peak = bss_end;
static uintptr_t input, output;

static uintptr_t semihost(uintptr_t operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    uintptr_t arguments[] = {first, second, third};
    register uintptr_t r0 __asm__("r0") = operation;
    register uintptr_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

void _exit(int code)
{
    for (;;) semihost(SYS_EXIT_EXTENDED, APPLICATION_EXIT, code, 0);
}

void abort(void) { _exit(EXIT_FAILURE); }

void *_sbrk(ptrdiff_t size)
{
    if (size > (char *)stack_limit - heap_end) abort();
    heap_end += size;
    if (heap_end > heap_peak) heap_peak = heap_end;
    return heap_end - size;
}

static void transfer(uintptr_t operation, uintptr_t file, uintptr_t address, size_t size)
{
    for (uintptr_t end = address + size; size > 0;) {
        size_t left = semihost(operation, file, end - size, size);
        if (left >= size) _exit(EXIT_SUCCESS);
        size = left;
    }
}

void board_read(void *data, size_t size) { transfer(SYS_READ, input, (uintptr_t)data, size); }

void board_write(const void *data, size_t size) { transfer(SYS_WRITE, output, (uintptr_t)data, size); }

board_memory board_used(void)
{
    const uint32_t *deepest = stack_limit;
    while (*deepest == PAINT) deepest++;
    return (board_memory){
        .flash = (uintptr_t)flash_end,
        .statics = bss_end - data_start,
        .heap = heap_peak - bss_end,
        .stack = (stack_top - deepest) * sizeof *deepest,
    };
}

void board_start(void)
{
    uint32_t *in_use;
    COPROCESSOR_ACCESS |= FPU_ON;
    __asm__ volatile("dsb; isb; mov %0, sp" : "=r"(in_use) : : "memory");
    for (volatile uint32_t *word = stack_limit; word < in_use; word++) *word = PAINT;
    memcpy(data_start, data_image, data_end - data_start);
    memset(data_end, 0, bss_end - data_end);

    input = semihost(SYS_OPEN, (uintptr_t)":tt", MODE_READ, 3);
    output = semihost(SYS_OPEN, (uintptr_t)":tt", MODE_WRITE, 3);
    TIMER->reload = UINT32_MAX;
    TIMER->control = TIMER_ON;
    for (handler *constructor = constructors; constructor < constructors_end; constructor++) (*constructor)();
    _exit(main());
}

/* Every fault escalates to the hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    handler reset, nmi, hard_fault;
} vectors = {stack_top, board_start, abort, abort};
