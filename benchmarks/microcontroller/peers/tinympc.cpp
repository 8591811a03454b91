/* TinyMPC, through its workspace: its setters would copy each matrix and link in iostream. */
#include "admm.hpp"
#include "tiny_data.hpp"

extern "C" {
#include "linear.h"
}

void solver_reset(void)
{
    TinyWorkspace &w = *tiny_solver.work;
    for (tinyMatrix *warm : {&w.d, &w.v, &w.vnew, &w.z, &w.znew, &w.g, &w.y}) warm->setZero();
}

int solver_solve(const float *x, float targets[STAGES][STATES], float *u)
{
    TinyWorkspace &w = *tiny_solver.work;
    w.x.col(0) = Map<const tinyVector>(x, STATES);
    w.Xref.rightCols(STAGES) = Map<const tinyMatrix>(targets[0], STATES, STAGES);
    int status = solve(&tiny_solver);
    Map<tinyVector>(u, LINEAR_NU) = tiny_solver.solution->u.col(0);
    return status;
}
