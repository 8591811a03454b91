"""acados' real-time iteration with the true model, set up to be as quick from Python as its documentation allows.

- It is called through its Cython wrapper, not through ctypes.
- All that changes in a step (state, references, parameters, and the shift of the last plan) goes in by one call of
  its `custom_update` hook, in place of a call for each stage.
- The model is one Runge-Kutta step, compiled for this processor. The Hessian is Gauss-Newton's.
- State bounds are hard, which spares it the slack variables.
- As in its examples, a few iterations before the first step give it a good first guess. They are not timed.
- `variants` builds each QP solver and condensing that the wheel has, for the caller to choose among by trial.
"""

import contextlib
import ctypes
import importlib.util
import os
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import acados
import casadi
import numpy as np
from acados.acados_template import AcadosOcp, AcadosOcpSolver
from scipy.linalg import block_diag

NAME = "peer"  # every solver has this name, so that the wrapper is compiled only once
COMPILE_FLAGS = "-O3 -march=native"
QP_TOLERANCE = 1e-4  # as for the other peers
BLOCK_SIZES = (1, 3, 6)  # stages that partial condensing joins
FIRST_ITERATIONS = 5
FAR = 100.0  # the other side of a state bound, since this release has no one-sided ones
HPIPM_MODES = ("SPEED_ABS", "SPEED")

HOOK_HEADER = """
#include "acados_solver_peer.h"
int custom_update_init_function(peer_solver_capsule *capsule);
int custom_update_function(peer_solver_capsule *capsule, double *data, int length);
int custom_update_terminate_function(peer_solver_capsule *capsule);
"""
HOOK = """
#include "hook.h"
int custom_update_init_function(peer_solver_capsule *capsule) { return 0; }
int custom_update_terminate_function(peer_solver_capsule *capsule) { return 0; }

/* data: whether to shift the last plan, the state, and optionally the parameters and each stage's target. */
int custom_update_function(peer_solver_capsule *capsule, double *data, int length)
{
    ocp_nlp_config *config = capsule->nlp_config;
    ocp_nlp_dims *dims = capsule->nlp_dims;
    double *state = data + 1, *parameters = state + PEER_NX, *targets = parameters + PEER_NP;
    double value[PEER_NX + PEER_NU];
    for (int k = 1; data[0] && k <= PEER_N; k++) {
        ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "x", value);
        ocp_nlp_out_set(config, dims, capsule->nlp_out, k - 1, "x", value);
        if (k == PEER_N) break;
        ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "u", value);
        ocp_nlp_out_set(config, dims, capsule->nlp_out, k - 1, "u", value);
    }
    ocp_nlp_constraints_model_set(config, dims, capsule->nlp_in, 0, "lbx", state);
    ocp_nlp_constraints_model_set(config, dims, capsule->nlp_in, 0, "ubx", state);
    for (int k = 0; length > 1 + PEER_NX && k <= PEER_N; k++) {
        ocp_nlp_cost_model_set(config, dims, capsule->nlp_in, k, "yref", targets + k * PEER_NY);
        if (PEER_NP) peer_acados_update_params(capsule, k, parameters, PEER_NP);
    }
    return 0;
}
"""


class Condensing(NamedTuple):
    """The choices that are compiled in."""

    qp_solver: str
    hpipm_mode: str = "SPEED"
    block_size: int = 1

    def __str__(self):
        kind, _, solver = self.qp_solver.split("_")
        parts = [solver, self.hpipm_mode] if solver == "HPIPM" else ["qpOASES"]
        return ", ".join([*parts, "full condensing" if kind == "FULL" else f"blocks of {self.block_size}"])


CONDENSINGS = (
    Condensing("FULL_CONDENSING_QPOASES"),
    *(Condensing("FULL_CONDENSING_HPIPM", mode) for mode in HPIPM_MODES),
    *(Condensing("PARTIAL_CONDENSING_HPIPM", *choice) for choice in product(HPIPM_MODES, BLOCK_SIZES)),
)


class Acados:
    """One variant of the solver. Write into `state`, `parameters` and `targets`, and then call `solve`.

    `targets` has a row of outputs and inputs for each of the stages 0..N. `failures` counts the failed QPs.
    """

    def __init__(self, wrapper, problem, condensing, warm_qp, shift):
        self._wrapper, self._stages, self._warm_qp = wrapper, problem.stages, warm_qp
        self.label = f"{condensing}{', warm QP' * warm_qp}{', shifted' * shift}"
        nx = problem.x.numel() + problem.u.numel() * (problem.du_max is not None)
        count = 0 if problem.parameters is None else problem.parameters.numel()
        width = problem.output.numel() + problem.u.numel()
        self.all_data = np.zeros(1 + nx + count + (problem.stages + 1) * width)
        self.all_data[0], self.state_only = shift, self.all_data[: 1 + nx]
        _, self.state, self.parameters, targets = np.split(self.all_data, np.cumsum([1, nx, count]))
        self.targets = targets.reshape(-1, width)

    def reset(self, start):
        """Make a first plan from `start`, for the present parameters and targets."""
        self._solver = self._wrapper(NAME, "SQP_RTI", self._stages)  # a new one, so that every pass is the same
        self._solver.options_set("qp_warm_start", int(self._warm_qp))
        self._solver.options_set("warm_start_first_qp", int(self._warm_qp))
        self.state[: len(start)], self.failures = start, 0
        for stage in range(self._stages + 1):
            self._solver.set(stage, "x", self.state)
        self._solver.custom_update(self.all_data)
        for _ in range(FIRST_ITERATIONS):
            self._solver.solve()

    def solve(self, data):
        """Return the input. `data` is what has changed: `state_only`, or `all_data` with parameters and targets."""
        solver = self._solver
        solver.custom_update(data)
        if solver.solve():
            self.failures += 1
        return solver.get(0, "u")

    def duration(self):
        """Return the seconds of the last solve, by acados' own clock."""
        return float(np.squeeze(self._solver.get_stats("time_tot")))

    def predicted(self):
        """Return the state that the last plan expects next."""
        return self._solver.get(1, "x")


def variants(problem):
    """Yield an `Acados` for each condensing, with and without a warm QP and a shift of the last plan."""
    for condensing in CONDENSINGS:
        wrapper = _compile(_describe(problem, condensing))
        for warm_qp, shift in product((False, True), repeat=2):
            yield Acados(wrapper, problem, condensing, warm_qp, shift)


@contextlib.contextmanager
def silenced():
    """Drop what is printed meanwhile. acados' C code reports each failed QP, whatever its print level."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            ctypes.CDLL(None).fflush(None)
            os.dup2(kept, 1)
            os.close(kept)


def _describe(problem, condensing):
    ocp, x, next_state = AcadosOcp(acados.DIR), problem.x, problem.next_state
    nu, bounds = problem.u.numel(), ocp.constraints
    bounds.idxbu, bounds.lbu, bounds.ubu = np.arange(nu), -problem.u_max, problem.u_max
    if problem.x_min is not None:
        bounded = np.flatnonzero(np.isfinite(problem.x_min))
        bounds.idxbx = bounds.idxbx_e = bounded
        bounds.lbx = bounds.lbx_e = problem.x_min[bounded]
        bounds.ubx = bounds.ubx_e = problem.x_min[bounded] + FAR
    if problem.du_max is not None:
        bounds.C, bounds.D = np.hstack([np.zeros((nu, x.numel())), -np.eye(nu)]), np.eye(nu)
        bounds.lg, bounds.ug = -problem.du_max, problem.du_max
        x, next_state = casadi.vertcat(x, casadi.SX.sym("last", nu)), casadi.vertcat(next_state, problem.u)
    bounds.x0 = np.zeros(x.numel())

    model = ocp.model
    model.name, model.x, model.u, model.disc_dyn_expr = NAME, x, problem.u, next_state
    if problem.parameters is not None:
        model.p, ocp.parameter_values = problem.parameters, np.zeros(problem.parameters.numel())
    _describe_cost(ocp, problem)

    options, ocp.dims.N = ocp.solver_options, problem.stages
    options.tf = float(problem.stages)  # acados scales each stage's cost by its duration
    options.nlp_solver_type, options.integrator_type, options.hessian_approx = "SQP_RTI", "DISCRETE", "GAUSS_NEWTON"
    options.qp_solver, options.hpipm_mode = condensing.qp_solver, condensing.hpipm_mode
    options.qp_solver_cond_N = max(1, problem.stages // condensing.block_size)
    options.qp_tol, options.ext_fun_compile_flags = QP_TOLERANCE, COMPILE_FLAGS
    if "QPOASES" in condensing.qp_solver:
        options.qp_solver_iter_max = 1000  # it counts each change of the active set
    options.custom_update_filename, options.custom_update_header_filename = "hook.c", "hook.h"
    options.custom_update_copy = False
    return ocp


def _describe_cost(ocp, problem):
    cost, model = ocp.cost, ocp.model
    cost.W, cost.W_e = block_diag(np.diag(problem.q), np.diag(problem.r)), problem.terminal
    cost.yref, cost.yref_e = np.zeros(len(cost.W)), np.zeros(len(cost.W_e))
    stage = casadi.vertcat(problem.output, model.u)
    if casadi.is_linear(problem.output, model.x):
        cost.cost_type = cost.cost_type_e = "LINEAR_LS"
        cost.Vx, cost.Vu = (casadi.evalf(casadi.jacobian(stage, part)).full() for part in (model.x, model.u))
        cost.Vx_e = cost.Vx[: len(cost.W_e)]
    else:
        cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        model.cost_y_expr, model.cost_y_expr_e = stage, problem.output


@cache
def _build_folder():
    """Return the temporary folder for generated code, and point acados at the wheel's files."""
    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR, ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR, TERA_PATH=acados.TERA_PATH
    )
    for library in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(f"{acados.LIB_DIR}/lib{library}.so")
    return tempfile.TemporaryDirectory(prefix="acados-")


def _compile(ocp):
    """Generate and compile the solver, and return its wrapper's class."""
    build_folder = Path(_build_folder().name)
    folder = Path(tempfile.mkdtemp(dir=build_folder))
    ocp.code_export_directory = str(folder)
    with silenced():  # remarks on CasADi's version
        AcadosOcpSolver.generate(ocp, json_file=str(folder / "ocp.json"))
    (folder / "hook.h").write_text(HOOK_HEADER)
    (folder / "hook.c").write_text(HOOK)
    _run(folder, "make", "ocp_shared_lib")

    # The Makefile's own rule for the wrapper looks for acados' source tree, which the wheel does not have.
    wrapper, module = build_folder / "wrapper.o", folder / "acados_ocp_solver_pyx.so"
    if not wrapper.exists():
        source = Path(acados.TEMPLATE_DIR, "acados_ocp_solver_pyx.pyx")
        _run(folder, sys.executable, "-m", "cython", "-I", source.parent, "-I", folder, "-o", "wrapper.c", source)
        headers = [Path(acados.INCLUDE_DIR, part) for part in ("", "blasfeo/include", "hpipm/include")]
        headers += [np.get_include(), sysconfig.get_path("include")]
        _run(folder, "cc", "-c", "-O2", "-fPIC", *(f"-I{path}" for path in headers), "-o", wrapper, "wrapper.c")
    solver = folder / f"libacados_ocp_solver_{NAME}.so"
    _run(folder, "cc", "-shared", "-o", module, wrapper, solver, f"-L{acados.LIB_DIR}", "-lacados")
    specification = importlib.util.spec_from_file_location("acados_ocp_solver_pyx", module)
    loaded = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(loaded)
    return loaded.AcadosOcpSolverCython


def _run(folder, *command):
    result = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False)
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed on acados' generated code:\n{result.stdout}{result.stderr}")
