/* The emulated board: a pipe to the host, a timer, and the memory in use. */
#ifndef BOARD_H
#define BOARD_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    volatile uint32_t control, value, reload, expired;
} board_timer;

#define TIMER ((board_timer *)0x40000000)

typedef struct {
    uint32_t flash, statics, heap, stack; /* in bytes; the last two are peaks */
} board_memory;

void board_read(void *data, size_t size); /* exits once the host has closed the pipe */
void board_write(const void *data, size_t size);
board_memory board_used(void);

static inline void timer_start(void)
{
    TIMER->expired = 1;
    TIMER->value = UINT32_MAX;
}

/* Return the ticks since timer_start, or UINT32_MAX if they do not fit. */
static inline uint32_t timer_ticks(void)
{
    uint32_t left = TIMER->value;
    return TIMER->expired ? UINT32_MAX : UINT32_MAX - left;
}

#endif
