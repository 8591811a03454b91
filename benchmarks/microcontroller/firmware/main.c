/* Serve a controller to emulator.py. The compiler is given its header, and its name as NAME and UPPER_NAME. */
#include "board.h"

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define NX JOIN(UPPER_NAME, _NX)
#define NU JOIN(UPPER_NAME, _NU)
#define PREVIEW JOIN(UPPER_NAME, _PREVIEW)

typedef JOIN(NAME, _real) board_real;

enum { RESET, STEP, MEMORY, SPIN };

static JOIN(NAME, _t) instance;
static board_real x[NX], reference[PREVIEW * NX], applied[NU], u[NU];

static void serve_step(uint32_t rows, uint32_t has_applied)
{
    uint32_t reply[2];
    board_read(x, sizeof x);
    board_read(reference, rows * sizeof x);
    board_read(applied, has_applied ? sizeof applied : 0);
    timer_start();
    int status = JOIN(NAME, _step)(&instance, x, rows ? reference : NULL, (int)rows, has_applied ? applied : NULL, u);
    reply[0] = timer_ticks();
    reply[1] = status;
    board_write(reply, sizeof reply);
    board_write(u, sizeof u);
}

/* Time a loop of two instructions a turn, by which the host checks its count. */
static void serve_spin(uint32_t turns)
{
    timer_start();
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    uint32_t ticks = timer_ticks();
    board_write(&ticks, sizeof ticks);
}

int main(void)
{
    const uint32_t sizes[] = {NX, NU, PREVIEW, sizeof(board_real)};
    board_write(sizes, sizeof sizes);
    for (;;) {
        uint32_t request[3];
        board_read(request, sizeof request);
        if (request[0] == RESET) {
            JOIN(NAME, _reset)(&instance);
        } else if (request[0] == STEP) {
            serve_step(request[1], request[2]);
        } else if (request[0] == SPIN) {
            serve_spin(request[1]);
        } else {
            board_memory used = board_used();
            board_write(&used, sizeof used);
        }
    }
}
