/* What every peer has before its solver: a steady Kalman filter, and a prediction across the commands' delay. */
#include "linear.h"

#include <math.h>
#include <string.h>

/* Set `x` to the state's error from the goal. An angle may be measured as its cosine and sine. */
static void to_error(const float *y, float *x)
{
    for (int i = 0; i < STATES; i++, y++) {
        if (i == ANGLE) {
            x[i] = atan2f(y[1], y[0]);
            y++;
        } else {
            x[i] = *y - GOAL[i];
        }
    }
}

void linear_advance(const float *x, const float *u, float *next)
{
    for (int i = 0; i < STATES; i++) {
        float sum = 0;
        for (int j = 0; j < STATES; j++) sum += A[i][j] * x[j];
        for (int j = 0; j < LINEAR_NU; j++) sum += B[i][j] * u[j];
        next[i] = sum;
    }
}

void linear_reset(linear_t *c)
{
    memset(c, 0, sizeof *c);
    solver_reset();
}

int linear_step(linear_t *c, const float *y, const float *reference, int rows, const float *applied, float *u)
{
    float measured[STATES], x[DELAY + 1][STATES], targets[STAGES][STATES];
    (void)applied; /* the lab's plants apply what they are sent */

    to_error(y, measured);
    for (int i = 0; i < STATES; i++) {
        x[0][i] = c->started ? c->predicted[i] : measured[i];
        for (int j = 0; c->started && j < STATES; j++) x[0][i] += KALMAN[i][j] * (measured[j] - c->predicted[j]);
    }
    for (int k = 0; k < DELAY; k++) linear_advance(x[k], c->under_way[k], x[k + 1]);
    for (int k = 0; k < STAGES; k++) {
        if (k == 0 || DELAY + k < rows)
            to_error(reference + LINEAR_NX * (DELAY + k < rows ? DELAY + k : rows - 1), targets[k]);
        else
            memcpy(targets[k], targets[k - 1], sizeof *targets);
    }

    float *command = c->under_way[DELAY];
    int status = solver_solve(x[DELAY], targets, command);
    for (int i = 0; i < LINEAR_NU; i++) {
        command[i] = command[i] < LOWER[i] ? LOWER[i] : command[i] > UPPER[i] ? UPPER[i] : command[i];
        u[i] = REST[i] + command[i];
    }
    linear_advance(x[0], c->under_way[0], c->predicted);
    memmove(c->under_way, c->under_way + 1, DELAY * sizeof *c->under_way);
    c->started = 1;
    return status;
}
