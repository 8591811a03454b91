/* A linear MPC with the interface of an exported controller. linear_mpc.py writes problem.h and problem.c. */
#ifndef LINEAR_H
#define LINEAR_H

#include "problem.h"

typedef float linear_real;

typedef struct {
    float predicted[STATES];
    float under_way[DELAY + 1][LINEAR_NU]; /* oldest first, less the input at rest */
    int started;
} linear_t;

void linear_reset(linear_t *c);
int linear_step(linear_t *c, const float *y, const float *reference, int rows, const float *applied, float *u);

/* Set `next` to A x + B u. */
void linear_advance(const float *x, const float *u, float *next);

/* Each peer supplies these. `targets` are those of the states 1..STAGES. Return 0 if the solver has converged. */
void solver_reset(void);
int solver_solve(const float *x, float targets[STAGES][STATES], float *u);

#endif
