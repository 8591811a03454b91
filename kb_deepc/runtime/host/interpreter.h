// Interprets a tape (core/tape.h) that runtime/tape.py has assembled: straight-line code for a register machine.
//
// Nearly every line is a sum of products. Independent points share the cost of decoding, as the lanes of a vector.
#pragma once

#include "../core/linalg.h"

#include <stdint.h>
#include <string.h>

typedef enum { SUM, DIVIDE, POWER, ATAN2, WRAP, SIN, COS, TAN, TANH, ATAN, EXP, LOG, SQRT, ABS, SIGN } Operation;

enum { LANES = 4, CACHE_BITS = 9 };

typedef struct {
    int variables; // they are the first registers
    int n_code;
    int value_lines;     // how many lines compute the values. The rest compute the derivatives
    const int *code;     // each line: its operation, the register to fill, a sum's first term, and its operand pairs
    const int *operands; // the pairs of registers of all lines, in order: a sum's factors, or a function's arguments
    int n_results;
    const int *results; // the register of each expression
    int n_derivatives;
    const int *derivatives; // the register of each partial derivative
    real *registers;        // the variables, then constants and intermediate results
    real *lanes;            // the same, each `LANES` times
    real *cache;            // 2^CACHE_BITS angles, each with its sine and cosine. Empty if the tape has neither
} Tape;

// Return the sine and the cosine of an angle. A model reads each angle at several lags, and again for its derivatives.
static inline const real *sine_and_cosine(const Tape *tape, real angle)
{
    uint64_t bits = 0, cached = 0;
    memcpy(&bits, &angle, sizeof bits);
    real *entry = tape->cache + 3 * (bits * 0x9E3779B97F4A7C15U >> (64U - CACHE_BITS)); // Fibonacci hashing
    memcpy(&cached, entry, sizeof cached);
    if (cached != bits) {
        entry[0] = angle;
        entry[1] = sin(angle);
        entry[2] = cos(angle);
    }
    return entry + 1;
}

static inline real apply(const Tape *tape, int operation, real a, real b)
{
    if (operation == SIN || operation == COS) return sine_and_cosine(tape, a)[operation == COS];
    switch (operation) {
    case DIVIDE: return a / b;
    case POWER: return pow(a, b);
    case ATAN2: return atan2(a, b);
    case WRAP: return wrapped(a);
    case TAN: return tan(a);
    case TANH: return tanh(a);
    case ATAN: return atan(a);
    case EXP: return exp(a);
    case LOG: return log(a);
    case SQRT: return sqrt(a);
    case ABS: return fabs(a);
    default: return sign(a);
    }
}

static void run_tape(const Tape *tape, real *results)
{
    real *registers = tape->registers;
    const int *pair = tape->operands;
    for (const int *line = tape->code, *end = line + 4 * tape->value_lines; line < end; line += 4) {
        if (line[0] == SUM) {
            real sum = registers[line[2]];
            const int *last = pair + 2 * line[3];
            do sum += registers[pair[0]] * registers[pair[1]];
            while ((pair += 2) < last);
            registers[line[1]] = sum;
        } else {
            registers[line[1]] = apply(tape, line[0], registers[pair[0]], registers[pair[1]]);
            pair += 2;
        }
    }
    for (int i = 0; i < tape->n_results; i++) results[i] = registers[tape->results[i]];
}

// Run the first `lines` for the first `points` lanes.
static void interpret_lanes(const Tape *tape, int lines, int points)
{
    enum { PARTS = LANES / SIMD_WIDTH };
    real *lanes = tape->lanes;
    const int *pair = tape->operands;
    for (const int *line = tape->code, *end = line + 4 * lines; line < end; line += 4) {
        real *out = lanes + (long)line[1] * LANES;
        if (line[0] == SUM) {
            const simd *registers = (const simd *)lanes;
            simd sum[PARTS];
            for (int i = 0; i < PARTS; i++) sum[i] = registers[(long)line[2] * PARTS + i];
            for (const int *last = pair + 2 * line[3]; pair < last; pair += 2)
                for (int i = 0; i < PARTS; i++)
                    sum[i] += registers[(long)pair[0] * PARTS + i] * registers[(long)pair[1] * PARTS + i];
            for (int i = 0; i < PARTS; i++) STORE(out + i * SIMD_WIDTH, sum[i]);
        } else {
            for (int p = 0; p < points; p++)
                out[p] = apply(tape, line[0], lanes[pair[0] * LANES + p], lanes[pair[1] * LANES + p]);
            pair += 2;
        }
    }
}

static inline void read_lanes(const Tape *tape, const int *registers, int count, real *out, int stride, int points)
{
    for (int p = 0; p < points; p++)
        for (int i = 0; i < count; i++) out[p * stride + i] = tape->lanes[registers[i] * LANES + p];
}

static void run_lanes(const Tape *tape, real *results, int stride, int points)
{
    interpret_lanes(tape, tape->value_lines, points);
    read_lanes(tape, tape->results, tape->n_results, results, stride, points);
}

static void differentiate_lanes(const Tape *tape, real *partials, int stride, int points)
{
    interpret_lanes(tape, tape->n_code, points);
    read_lanes(tape, tape->derivatives, tape->n_derivatives, partials, stride, points);
}
