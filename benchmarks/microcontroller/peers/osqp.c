/* OSQP on the inputs alone. */
#include "osqp.h"
#include "linear.h"
#include "qp_workspace.h"

#include <string.h>

void solver_reset(void) { osqp_cold_start(&qp_solver); }

/* The gradient at zero input, by a pass forward and one back: that is cheaper than a matrix on the targets. */
int solver_solve(const float *x, float targets[STAGES][STATES], float *u)
{
    static const float zero[LINEAR_NU];
    float free[STAGES][STATES], gradient[STAGES][LINEAR_NU], costate[STATES], later[STATES];

    for (int k = 0; k < STAGES; k++) linear_advance(k ? free[k - 1] : x, zero, free[k]);
    for (int k = STAGES - 1; k >= 0; k--) {
        for (int i = 0; i < STATES; i++) {
            float sum = 0;
            if (k == STAGES - 1) {
                for (int j = 0; j < STATES; j++) sum += TERMINAL[i][j] * (free[k][j] - targets[k][j]);
            } else {
                sum = Q[i] * (free[k][i] - targets[k][i]);
                for (int j = 0; j < STATES; j++) sum += A[j][i] * later[j];
            }
            costate[i] = sum;
        }
        for (int i = 0; i < LINEAR_NU; i++) {
            float sum = 0;
            for (int j = 0; j < STATES; j++) sum += B[j][i] * costate[j];
            gradient[k][i] = sum;
        }
        memcpy(later, costate, sizeof later);
    }
    osqp_update_data_vec(&qp_solver, (float *)gradient, NULL, NULL);
    osqp_solve(&qp_solver);
    memcpy(u, qp_solver.solution->x, LINEAR_NU * sizeof *u);
    return qp_solver.info->status_val != OSQP_SOLVED;
}
