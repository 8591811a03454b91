"""Monte Carlo validation: closed-loop simulation of a controller on each surrogate plant, in each scenario.

Two metrics are taken over the end of a run, with e the state minus its target, and std taken over the recording:

    error = RMS of sqrt(e' Q e / sum_i Q_ii std(x_i)^2)        chatter = RMS of (u[k] - u[k-1]) / std(u)

Each is compared with that of a reference controller: MPC on the exact model of the simulated plant. The plants are a
few different fits of the recording, not samples of a distribution, and the noise has fixed seeds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kb_deepc.arrays import Array, column_std
from kb_deepc.dataset import Dataset
from kb_deepc.identification.candidate import narx_candidates
from kb_deepc.identification.closed_loop import ErrorMetric, SurrogateRun, simulate_closed_loop
from kb_deepc.identification.narx import NarxModel
from kb_deepc.identification.selection import Selection
from kb_deepc.identification.surrogate import SurrogatePlant
from kb_deepc.mpc.controller import Controller
from kb_deepc.mpc.nonlinear_outputs import NonlinearOutputs
from kb_deepc.mpc.predictors.windows import Windows
from kb_deepc.mpc.problem import Problem
from kb_deepc.mpc.provenance import Provenance
from kb_deepc.mpc.solvers import needs_general_step
from kb_deepc.mpc.time_budget import step_time_range
from kb_deepc.settings import Settings
from kb_deepc.threads import one_thread
from kb_deepc.validation.acceptance import NOISE_FACTOR, SETTLING_BAND
from kb_deepc.validation.results import DIVERGED, MonteCarloResult, RunMetrics, ScenarioResult
from kb_deepc.validation.scenarios import ScenarioGenerator
from kb_deepc.validation.stability import StabilityMargins, measure_margins
from kb_deepc.validation.surrogates import Surrogate, fit_surrogates, nominal_model

STEADY_STEPS = 60  # at the end of a step response, taken as its steady state. More averages out more noise
# The baseline is the reference controller's run on the nominal model. If a run is worse by these factors, the
# baseline is simulated again on that run's surrogate. Lower factors make the comparison fairer, and take longer.
_SUSPECT = RunMetrics(error=1.3, chatter=2.0)
_BUDGET = 20.0  # seconds for all runs, estimated from operation counts, so that every machine makes the same runs
_FORCED_RUNS = 3  # made even beyond the budget, so that a very slow controller is tested too
_IMPLAUSIBLE_RUNS = 2  # on a surrogate that the data rules out. They are shown, and do not count


class MonteCarlo:
    """The surrogate plants and scenarios for `data`. Raises KbDeepcError if no NARX model can be identified.

    `asked` are the user's settings, and `alternative` is a model whose structure was selected on a part of the data.
    """

    @one_thread
    def __init__(
        self,
        data: Dataset,
        asked: Settings,
        chosen: Selection,
        setpoint: Array | None = None,
        alternative: NarxModel | None = None,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self._nominal = nominal = nominal_model(data, asked, chosen.narx, on_progress)
        self._outputs, self._preview = NonlinearOutputs(data, asked), chosen.settings.steps
        self._provenance = Provenance.of(data, asked, chosen.model, chosen.settings.horizon)
        self._reference_controllers: dict[int, Controller] = {}
        reference = self._reference_for(nominal)
        self._plant = SurrogatePlant(nominal.predictor, nominal.fitter.data)
        problem, coordinates = Problem(asked, data.nx, data.nu, self._outputs), nominal.predictor.coordinates
        state_std = column_std(Windows(nominal.fitter.data, asked.horizon, 0, coordinates.planar).sample())
        state_std[: 2 * coordinates.planar] = state_std[:2].max()  # a position error counts the same in any direction
        self._metric = ErrorMetric(coordinates, problem.q[-1] + problem.q_terminal, state_std)
        self._input_std = column_std(data.inputs)
        self._scenarios, self._can_park = ScenarioGenerator(nominal, reference, self._metric, problem).draw(setpoint)
        controller_is_nominal = chosen.narx is not None and chosen.narx.predictor is nominal.predictor
        self._surrogates = fit_surrogates(nominal, alternative if controller_is_nominal else None)
        self._baselines = [self._simulate(reference, self._plant, k)[1] for k in range(len(self._scenarios))]
        iteration = next(one.step_time for one in chosen.candidates if one.chosen)
        self._step_times = step_time_range(chosen.settings, iteration, data.dt, needs_general_step(chosen.settings))
        self._on_progress = on_progress

    @one_thread
    def run(self, controller: Controller) -> MonteCarloResult:
        """Simulate as many pairs of surrogate and scenario as the budget allows, and leave `controller` reset."""
        results, spent = list[ScenarioResult](), 0.0
        shortest, longest = self._step_times
        for sweep in range(len(self._scenarios)):
            for index, surrogate in enumerate(self._surrogates):
                affordable = spent < _BUDGET or len(results) < _FORCED_RUNS
                if affordable and (surrogate.plausible or sweep < _IMPLAUSIBLE_RUNS):
                    result = self._result(controller, surrogate, (index + sweep) % len(self._scenarios))
                    results.append(result)
                    spent += shortest * len(result.run.states) + (longest - shortest) * result.run.unconverged
                    self._on_progress()
        controller.forget()
        reference = self._reference_for(self._nominal)
        return MonteCarloResult(results, self._metric, self._nominal, reference, self._can_park, spent >= _BUDGET)

    @one_thread
    def margins(self, controller: Controller) -> StabilityMargins:
        """Return the stability margins on the nominal model at the first setpoint, and leave `controller` reset."""
        steps = [one.manoeuvre for one in self._scenarios if not one.manoeuvre.moving]
        controller.forget()
        if not steps:
            return StabilityMargins()
        margins = measure_margins(controller, self._plant.noise_free(), steps[0], self._input_std)
        controller.forget()
        return margins

    def _reference_for(self, model: NarxModel) -> Controller:
        """Return MPC on `model`, with the tested controller's operating envelope and at least its lookahead."""
        if id(model) not in self._reference_controllers:
            usual = narx_candidates(model, self._outputs, [])[0]
            fitted = replace(usual.model, residuals=usual.calibrate()) if usual.settings.risk else usual.model
            settings = replace(usual.settings, lookahead=max(usual.settings.steps, self._preview))
            self._reference_controllers[id(model)] = Controller(fitted, self._outputs, settings, self._provenance)
        return self._reference_controllers[id(model)]

    def _result(self, controller: Controller, surrogate: Surrogate, number: int) -> ScenarioResult:
        """Simulate scenario `number`, and judge it against the reference controller's run."""
        scenario, baseline = self._scenarios[number], self._baselines[number]
        # Noise keeps even the reference controller off its target, so the settling band widens to allow for that.
        noise_band = NOISE_FACTOR * baseline.error if scenario.reachable and np.isfinite(baseline.error) else 0.0
        run, metrics = self._simulate(controller, surrogate.plant, number)
        settled = metrics.error <= max(SETTLING_BAND, noise_band)
        suspect = (np.array(metrics) > np.multiply(_SUSPECT, baseline)).any()
        if surrogate.plausible and (suspect or not settled):  # this surrogate may just be harder to control
            reference = self._reference_for(surrogate.model)
            baseline = self._simulate(reference, surrogate.plant, number)[1]
            if not settled and metrics.error <= NOISE_FACTOR * baseline.error < np.inf:  # excused if noise is the cause
                settled = self._simulate(reference, surrogate.plant.noise_free(), number)[1].error <= SETTLING_BAND
        ratios = RunMetrics(*np.maximum(metrics.relative_to(baseline), 1.0))
        return ScenarioResult(surrogate.name, surrogate.plausible, number, scenario, run, metrics, ratios, settled)

    def _simulate(self, controller: Controller, plant: SurrogatePlant, number: int) -> tuple[SurrogateRun, RunMetrics]:
        scenario = self._scenarios[number]
        controller.forget()
        run = simulate_closed_loop(controller, plant, scenario.manoeuvre, number)
        if run.diverged:
            return run, DIVERGED
        scored, quarter = slice(-STEADY_STEPS, None), len(run.states) // 4
        if scenario.manoeuvre.moving:  # leave out the transient, and the reference's abrupt end
            scored = slice(quarter, -min(self._preview, quarter))
        errors = self._metric.distances(run.states, scenario.target)[scored]
        changes = np.diff(run.inputs[scored], axis=0) / self._input_std
        return run, RunMetrics(float(np.sqrt(np.mean(errors**2))), float(np.sqrt(np.mean(changes**2))))
