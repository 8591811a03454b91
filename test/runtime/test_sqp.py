"""The compiled solver: its parts against dense algebra, and the whole against IPOPT and finite differences."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from kb_deepc import make_controller
from kb_deepc.mpc.solvers.condensing import CondensedOcp
from kb_deepc.plants import PLANTS
from kb_deepc.runtime.library import call
from kb_deepc.runtime.ocp import ActiveSet
from kb_deepc.simulation.closed_loop import record

NARX = {"method": "kb-chained", "past": 2, "lookahead": 14, "lifting": ["sin(x1)", "u1*x2", "u2[-1]*cos(x1[-1])"]}
PLANAR = {"frame": "planar", "past": 1, "cost": "0.1*sin(x)*y"}
KINDS = {
    "NARX": ("inexact_kbr", NARX),
    "NARX, with costs": ("inexact_kbr", NARX | {"cost": "x1^4", "r_rate": 0.1, "angles": "x1"}),
    "NARX, planar": ("unicycle", PLANAR | {"method": "kb-chained", "lookahead": 14, "lifting": ["v*(yaw - yaw[-1])"]}),
    "multi-step": ("inexact_kbr", {"method": "kb-deepc", "past": 1, "lifting": ["poly:2"], "r_rate": 0.1}),
    "multi-step, planar": ("unicycle", PLANAR | {"method": "kb-deepc", "lifting": ["cos(yaw)"], "horizon": 6}),
}
START = [0.4, -0.3, 0.2]


@cache
def data(name):
    return record(PLANTS[name], noise=0.001)


def controller_of(kind, **more):
    name, given = KINDS[kind]
    controller = make_controller(data(name), **{"u_min": -1, "u_max": 1} | given | more)
    return controller, START[: len(controller.state_names)]


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    """A workspace that has planned twice, and its condensed problem."""
    controller, start = controller_of(request.param)
    controller.step(controller.step(start).states[0])
    return controller._work, CondensedOcp(controller._bound)


def test_the_derivatives_of_the_trajectory_and_of_the_cost_match_differences(solved):
    work, dense = solved
    inputs = work.iterate.trajectory[dense.inputs].copy()

    def at(u):
        return np.r_[dense.simulate(u), dense.evaluate()[0]]

    found = np.array([(at(inputs + delta) - at(inputs - delta)) / 2e-6 for delta in 1e-6 * np.eye(len(inputs))])
    jacobian = dense.trajectory_jacobian(dense.simulate(inputs).copy())
    np.testing.assert_allclose(jacobian, found[:, :-1], atol=1e-7)
    np.testing.assert_allclose(jacobian @ dense.evaluate()[1], found[:, -1], atol=1e-6)


def test_the_riccati_recursion_gives_the_dense_newton_step(solved):
    work, dense = solved
    trajectory = dense.simulate(work.iterate.trajectory[dense.inputs].copy()).copy()
    jacobian, gradient = dense.trajectory_jacobian(trajectory), dense.evaluate()[1]
    newton = -np.linalg.solve(dense.hessian(jacobian), jacobian @ gradient) @ jacobian
    work.ocp.gradient[:], work.iterate.state["damping"] = gradient / 2, 0
    call("newton_step", work)
    np.testing.assert_allclose(work.ocp.change, newton, atol=1e-7)


@pytest.mark.parametrize("limits", [{}, {"du_max": 0.15, "constraints": "x1^2 + x2^2 >= 0.2"}], ids=["box", "rows"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_is_ipopts(kind, limits):
    effort = {"time_budget": 1.0, "max_iterations": 60}
    (ours, start), (theirs, _) = (controller_of(kind, solver=solver, **limits | effort) for solver in ("auto", "ipopt"))
    fast, other = ours.step(start), theirs.step(start)
    assert fast.status == other.status == "optimal"
    np.testing.assert_allclose(fast.inputs, other.inputs, atol=2e-3)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(1, 8), st.integers(1, 14))
def test_the_active_set_solves_the_dual_also_with_repeated_and_clashing_rows(seed, variables, rows):
    rng, softness = np.random.default_rng(seed), 1e-3
    normals, values, free = rng.normal(size=(rows, variables)), rng.normal(size=rows), rng.normal(size=variables)
    normals[-1] = rng.choice([-1, 1]) * normals[0]
    active, step = ActiveSet.empty(rows, variables, rows), free.copy()
    while (excess := np.where(active.member, 0, values + normals @ step)).max() > 1e-9:
        row, count = excess.argmax(), active.count[0]
        active.normals[count], active.excess[count] = normals[row], values[row] + normals[row] @ free
        call("activate", active, int(row), softness, free, step)
    root = np.linalg.cholesky(normals @ normals.T + softness * np.eye(rows))
    multipliers = nnls(root.T, np.linalg.solve(root, values + normals @ free))[0]
    np.testing.assert_allclose(step, free - multipliers @ normals, atol=1e-5)


def test_the_last_row_of_a_reference_holds():
    controller, start = controller_of("NARX")
    ramp = np.linspace([0.4, -0.3], [0.6, 0.1], 40)
    for rows in (1, 5, 12, controller.preview, 40):
        plans = []
        for reference in (ramp[:rows], ramp[np.minimum(np.arange(controller.preview), rows - 1)]):
            controller.reset()
            plans.append(controller.step(start, reference))
        assert (plans[0].inputs.shape, plans[0].states.shape) == ((12, 2), (12, 2))
        np.testing.assert_allclose(plans[0].inputs, plans[1].inputs, atol=1e-9)


def test_a_lookahead_lengthens_a_multistep_plan_but_not_what_it_shows():
    (short, start), (long, _) = controller_of("multi-step", lookahead=20), controller_of("multi-step", horizon=20)
    np.testing.assert_allclose(short.step(start).inputs, long.step(start).inputs[:12], atol=1e-9)
    assert (short.preview, short.predict(start, np.zeros((12, 2))).shape) == (20, (12, 2))
