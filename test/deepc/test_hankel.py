"""Hankel matrices, their rank tests, and the compiled roll-out over them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kb_deepc import Dataset
from kb_deepc.deepc.causal_predictor import CausalRegression
from kb_deepc.deepc.excitation import excitation
from kb_deepc.deepc.hankel import Hankel
from kb_deepc.expressions.algebra import variables
from kb_deepc.mpc.predictors.windows import Windows
from kb_deepc.runtime.library import call
from kb_deepc.runtime.rollout import Rollout
from kb_deepc.runtime.tape import assemble
from kb_deepc.settings import Settings


def noise(lengths, nx=2, nu=1, seed=0):
    rng = np.random.default_rng(seed)
    return Dataset([(rng.normal(size=(n + 1, nx)), rng.normal(size=(n, nu))) for n in lengths], dt=0.1)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=5), st.integers(1, 6))
def test_columns_never_span_two_episodes(lengths, horizon):
    data = noise([*lengths, 6])
    z, u, _ = Hankel(Windows(data, horizon), [], bilinear=True, centered=False).matrices()
    pieces = [
        (x[k : k + horizon + 1], u[k : k + horizon]) for x, u in data.episodes for k in range(len(u) - horizon + 1)
    ]
    np.testing.assert_array_equal(np.vstack([z, u]).T, [np.r_[x.ravel(), u.ravel()] for x, u in pieces])


@pytest.mark.parametrize(("method", "rows"), [("kl-deepc", 3 + 4), ("kb-deepc", 3 + 4 + 12)])
@pytest.mark.parametrize("length", [2, 8])
def test_the_rank_test_says_how_much_more_is_needed(method, rows, length):
    settings = Settings(method=method, lifting=["x1^2"], horizon=4, formulation="paper")
    short = excitation(noise([length]), settings)
    assert (short.exciting, short.rows, short.rank) == (False, rows, max(length - 3, 0))
    assert not excitation(noise([length + short.missing - 1]), settings).exciting
    enough = excitation(noise([length + short.missing]), settings)
    assert enough.exciting and 1 < enough.condition < np.inf


def test_a_constant_observable_is_structural_and_not_poor_excitation():
    result = excitation(noise([100]), Settings(lifting=["1"], horizon=4, formulation="paper"))
    assert (result.exciting, result.structural, result.rank) == (True, 4, 3 + 4 + 8)


def test_the_planar_frames_fixed_first_pose_is_structural():
    assert excitation(noise([300], 3, 2), Settings(lifting=["cos(x3)"], horizon=4, frame="planar", past=1)).exciting


@pytest.mark.parametrize("bilinear", [False, True])
def test_the_indices_and_expressions_of_the_regressors_agree_with_their_values(bilinear):
    hankel = Hankel(Windows(noise([20], nu=3), 1, past=2), ["x1*x2"], bilinear=bilinear, centered=True)
    (x, u), index = hankel.windows.arrays(), hankel.index
    w, z, centred = hankel.columns(x, u)[0], hankel.lifting(x), u - hankel.input_center
    np.testing.assert_array_equal(w[:, index.z], z[:, 2])
    np.testing.assert_array_equal(w[:, index.changes], z[:, 1:3] - z[:, :2])
    np.testing.assert_array_equal(w[:, np.vstack([index.inputs, index.steps[:, :, 0]])], centred)
    trees = hankel.expressions([variables(2, 2 * k) for k in range(3)], [variables(3, 6 + 3 * k) for k in range(3)])
    np.testing.assert_allclose(assemble(trees)(np.hstack([x[:, :3].reshape(-1, 6), u.reshape(-1, 9)])), w, atol=1e-12)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans(), st.integers(0, 2), st.integers(1, 3))
def test_the_roll_out_is_causal_and_its_derivatives_are_right(seed, bilinear, past, nu):
    rng, data = np.random.default_rng(seed), noise([120], nu=nu, seed=seed)
    hankel = Hankel(Windows(data, 4, past), ["poly:2"], bilinear=bilinear, centered=True)
    regression, layout = CausalRegression(hankel), hankel.layout
    gains = regression.gains(regression.gram_matrices(hankel.windows), 1.0)
    x, recorded = (part[:1] for part in hankel.windows.arrays())
    rollout = Rollout.empty(layout, gains)
    history = np.hstack([x[0], np.vstack([np.zeros(nu), recorded[0]])])
    c = rollout.c

    def rolled(u):
        call("roll", layout, gains, rollout, history, history.shape[1], u - layout.input_center, 1, rollout.on_z)
        return rollout.z.reshape(5, -1).copy()

    u = rng.normal(size=(4, nu))
    z = rolled(u)
    np.testing.assert_allclose(c, hankel.columns(x, recorded)[0][0, : len(c)], atol=1e-12)
    steps = (u - layout.input_center)[:, :, None] * np.c_[np.ones(4), z[:-1]][:, None, : layout.factors]
    np.testing.assert_allclose(np.r_[c, steps.ravel()] @ gains, z[1:].ravel(), atol=1e-12)
    perturbations = 1e-6 * np.eye(u.size).reshape(-1, *u.shape)
    jacobian = np.array([(rolled(u + d) - rolled(u - d))[1:].ravel() / 2e-6 for d in perturbations])
    rolled(u)
    weights, gradient = rng.normal(size=jacobian.shape[1]), np.zeros(u.size)
    rollout.on_z[:] = weights
    call("differentiate_roll", layout, gains, rollout, gradient)
    np.testing.assert_allclose(rollout.jacobian, jacobian, atol=1e-7)
    np.testing.assert_allclose(gradient, jacobian @ weights, atol=1e-6)
