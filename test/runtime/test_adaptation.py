"""`adapt` follows a changed plant, leaves an unchanged one alone, and rejects samples that are not its response."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kinds import KINDS, dataset

from kb_deepc import Controller, Dataset, SettingError, make_controller
from kb_deepc.mpc.predictors.regressors import multistep_gains
from kb_deepc.runtime.library import call

NOISE = 1e-3
METHODS = {
    "kb-chained": {"method": "kb-chained", "past": 1, "lifting": ["sin(x1)"], "lookahead": 16, "limits": []},
    "kb-deepc": {"method": "kb-deepc", "past": 0, "lifting": "poly:2"},
    "kl-deepc": {"method": "kl-deepc", "past": 2, "lifting": "none"},
}
each_method = pytest.mark.parametrize("method", METHODS)


def advance(x, u, gain=1.0, load=0.0):
    rate = x[1] + 0.05 * (4 * (gain * u + load) - 2 * np.sin(x[0]) - x[1])
    return np.array([x[0] + 0.05 * rate, rate])


@cache
def pendulum_controller(method, adapt=True):
    rng, x = np.random.default_rng(0), [np.zeros(2)]
    u = 0.6 * np.repeat(rng.uniform(-1, 1, 400), 3)
    for value in u:
        x.append(advance(x[-1], value))
    data = Dataset([(x + NOISE * rng.normal(size=np.shape(x)), u)], 0.05)
    return make_controller(data, q=[1, 0.02], u_min=-1, u_max=1, adapt=adapt, **METHODS[method])


def wave(k):
    return np.column_stack([0.3 * np.sin(0.08 * k), 0.48 * np.cos(0.08 * k)])


class PendulumLoop:
    def __init__(self, method, adapt=True, **plant):
        self.controller, self.plant = pendulum_controller(method, adapt).retuned(), plant
        self.x, self.k, self.rng, self.statuses = np.zeros(2), 0, np.random.default_rng(1), set()

    def run(self, steps, goal=None, move=None, see=lambda k: 0.0):
        """Return the RMS error of the second half. `move` replaces the plant, and `see` adds to the measurement."""
        errors = []
        for k in range(self.k, self.k + steps):
            reference = wave(k + 1 + np.arange(self.controller.preview)) if goal is None else np.array([[goal, 0.0]])
            u = self.controller.step(self.x + NOISE * self.rng.normal(size=2) + see(k), reference).u[0]
            self.x = move(self.x, k) if move else advance(self.x, u, **self.plant)
            errors.append(self.x[0] - reference[0, 0])
            if self.controller.adaptation and (move or not k % 10):
                self.statuses.add(self.controller.adaptation.status)
        self.k += steps
        return np.sqrt(np.mean(np.square(errors[steps // 2 :])))

    def prediction(self):
        return self.controller.predict([0.1, 0.0], np.full(12, 0.5))[-1]


def truth(**plant):
    x = np.array([0.1, 0.0])
    for _ in range(12):
        x = advance(x, 0.5, **plant)
    return x


@each_method
def test_it_follows_a_change_keeps_it_over_a_reset_and_forgets_it_when_told(method):
    change = {"gain": 0.5, "load": 0.15}
    work, nominal = PendulumLoop(method, **change), PendulumLoop(method).prediction()
    assert work.run(500) < 0.2 * PendulumLoop(method, False, **change).run(500)
    status, moved, error, returns = work.controller.adaptation
    assert (status, returns) == ("adapted", 0) and moved > 0.2 > error
    adapted = work.prediction()
    work.controller.reset()
    np.testing.assert_array_equal(work.prediction(), adapted)
    other = work.controller.retuned(r=0.02)
    other.resume(work.controller)
    assert other.adaptation == work.controller.adaptation
    work.controller.forget()
    np.testing.assert_array_equal(work.prediction(), nominal)
    assert work.controller.adaptation == ("recorded", 0, 1, 0)


@each_method
def test_the_new_gain_is_estimated_from_applied_inputs(method):
    work, u = PendulumLoop(method), 0.6 * np.repeat(np.random.default_rng(2).uniform(-1, 1, 150), 3)
    before = np.abs(work.prediction() - truth(gain=0.5))
    for k, value in enumerate(u):
        work.controller.step(work.x + NOISE * work.rng.normal(size=2), applied=u[k - 1 : k] if k else None)
        work.x = advance(work.x, value, gain=0.5)
    assert (np.abs(work.prediction() - truth(gain=0.5)) < 0.25 * before).all()


@each_method
def test_an_unchanged_plant_gets_the_frozen_controllers_inputs(method):
    assert PendulumLoop(method).run(400) == pytest.approx(PendulumLoop(method, False).run(400), rel=1e-6)


@each_method
def test_the_correction_survives_a_long_rest(method):
    work = PendulumLoop(method, gain=0.5)
    for n in range(8):
        before = work.run(16, 0.3 * (n % 2))
        work.run(60, 0.3 * (n % 2))
    work.run(6000, 0.0)
    assert work.controller.adaptation.status == "adapted"
    assert work.run(16, 0.3) < 1.1 * before


@pytest.mark.parametrize("method", ["kb-chained", "kb-deepc"])  # a linear one has its own residuals left to correct
def test_it_goes_back_to_the_recorded_predictor_when_the_plant_does(method):
    work = PendulumLoop(method, load=0.3)
    work.run(200)
    work.plant = {}
    work.run(40)
    assert (work.controller.adaptation.returns, work.controller.adaptation.moved) == (1, 0)
    assert work.controller.adaptation.status == "returned"


@each_method
@pytest.mark.parametrize("load", [0.03, 0.3, -0.5])
def test_a_load_that_comes_at_rest_is_not_taken_for_a_stop(method, load):
    work = PendulumLoop(method)
    work.run(100, 0.2)
    work.plant = {"load": load}
    assert work.run(200, 0.2) < 0.04 * abs(load) + NOISE
    assert "paused" not in work.statuses


FAULTS = {
    "glitches": {"see": lambda k: 0.5 * (k % 40 < 2)},
    "a gap": {},
    "a stop": {"move": lambda x, k: np.array([x[0], 0.0])},
    "a stop far from the goal": {"move": lambda x, k: np.array([x[0], 0.0]), "goal": 1.2},
    "a multiplexer": {"move": lambda x, k: advance(x, 0.4 * np.sin(0.23 * k))},
}


@each_method
@pytest.mark.parametrize("fault", FAULTS)
def test_samples_from_a_fault_do_not_change_the_model(method, fault):
    work = PendulumLoop(method)
    work.run(100)
    nominal = work.prediction()
    for _ in range(4 * (fault == "a gap")):
        work.x = advance(work.x, 0.5)
    work.run(120, **FAULTS[fault])
    np.testing.assert_array_equal(work.prediction(), nominal)
    assert ("paused" in work.statuses) == ("move" in FAULTS[fault])
    assert work.run(300) < 1.2 * PendulumLoop(method, False).run(520) + NOISE
    assert work.controller.adaptation.status != "paused"


def test_the_correction_survives_a_stop_and_mistrusted_steps_are_not_fitted():
    work = PendulumLoop("kb-chained", gain=0.5)
    work.run(600)
    before = work.prediction()
    work.run(120, **FAULTS["a stop"])
    assert work.controller.adaptation.status == "paused"
    np.testing.assert_allclose(work.prediction(), before, rtol=0.1)
    work = PendulumLoop("kb-chained", load=0.3)
    for _ in range(100):
        work.controller.mistrust()
        work.run(1)
    assert work.controller.adaptation.moved == 0


@given(st.integers(0, 2**32 - 1))
def test_corrected_gains_are_those_of_the_corrected_one_step_model(seed):
    controller = exact_linear()
    estimator, predictor = controller._work.estimator, controller._model.predictor
    update, nx = estimator.update, predictor.nx
    update.pending[:] = 0.1 * np.random.default_rng(seed).normal(size=update.pending.shape)
    while not call("correct_gains", controller._bound):
        pass
    change = predictor.gains[: update.pending.shape[1], :nx] - np.eye(update.pending.shape[1], nx, -1)
    expected = multistep_gains(predictor.regressors, change + update.pending.T)
    np.testing.assert_allclose(update.pending_gains, expected, atol=1e-9)


@cache
def exact_linear():
    return make_controller(dataset("bilinear"), method="kl-mpc", lifting="none", past=2, horizon=4, adapt=True)


ADAPTING = [kind for kind in KINDS if not kind.endswith(("paper", "l-mpc", "all auto"))]


@pytest.mark.parametrize("kind", ADAPTING)
def test_every_kind_computes_its_own_one_step_residual_and_is_saved_unadapted(kind, tmp_path):
    data = dataset(KINDS[kind][0])
    controller = make_controller(data, horizon=5, u_min=-1, u_max=1, adapt=True, **KINDS[kind][1])
    (x, u), estimator = data.episodes[0], controller._work.estimator
    for k in range(20):
        controller.step(x[k], x[k], u[k - 1] if k else None)
    residuals = estimator.sample[estimator.fit.terms :][: estimator.fit.outputs]
    assert (residuals**2 < 50 * controller._model.prior.levels[0]).all()
    controller.save(tmp_path / "saved.npz")
    controller.forget()
    loaded = Controller.load(tmp_path / "saved.npz")
    for k in range(20):
        np.testing.assert_array_equal(loaded.step(x[k], x[-1]).u, controller.step(x[k], x[-1]).u)


@pytest.mark.parametrize("settings", [{"formulation": "paper"}, {"method": "l-mpc", "plant": "inexact_kbr"}])
def test_a_predictor_that_cannot_be_corrected_is_refused(settings):
    with pytest.raises(SettingError, match="adapt works with neither"):
        make_controller(dataset("bilinear"), adapt=True, **settings)
