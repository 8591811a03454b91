"""Time one step of kb_deepc beside acados, in each mode of use.

acados' wheel brings its own CasADi, so it needs a venv of its own, and make and a C compiler. On Linux:

    python3 -m venv .venv-acados
    .venv-acados/bin/pip install -e . dm-control cython
    .venv-acados/bin/pip uninstall -y casadi
    .venv-acados/bin/pip install "comma-deps-acados==0.2.2.*"

acados gets the true model, our lookahead, and a Riccati terminal cost. For each mode all its variants are tried, and
the quickest is kept of those whose cost is near the best. Both sides are then timed in turn on the same states: those
of acados' closed loop, until the plant is at rest. Our first step is cold, and acados' follows five untimed iterations,
so the p99 is also given without the first step. Each cost is of a side's own closed loop on the true plant.

Inside C, ours is the exported controller without its guards, compiled with acados' flags, and timed by a C caller.
acados is timed by its own clock, which leaves out the passing of the state and the reference.
"""

import dataclasses
import math
import time
from typing import NamedTuple

import casadi
import numpy as np
from threadpoolctl import threadpool_limits

from kb_deepc import make_controller
from kb_deepc.plants import PLANTS, Plant, Simulator
from kb_deepc.simulation.closed_loop import record

from .analytic_plants import input_bounds
from .lab import CASES, cartpole
from .measuring import time_in_turn
from .peers.problem import AT_REST, HORIZON, Loop, Problem, Q, R, close_loop, riccati
from .report import Table, remark
from .timed_export import TimedExport

KBR = PLANTS["exact_kbr"]
FIRST_ROUNDS, SHORTLIST, FINAL_ROUNDS = 2, 6, 10  # the choice among acados' variants has two stages
TOUCHING = 1e-3  # a bound is active within this distance
TIMES = Table(
    "Mode | Timed | Ours: median / p99 (µs) | acados (µs) | Times faster: median / p99 | "
    "At p99, without the first step | Our first step (µs) | Cost: ours / acados",
    "beside_acados",
)


def one_step(plant, x, u):
    """Return the state one period later, by a single Runge-Kutta step on CasADi symbols."""
    return dataclasses.replace(plant, substep=plant.dt).integrate(x, u, plant.dt, casadi.vcat)


class Setpoint:
    """KB-DeePC takes the exact KBR plant to the origin, within its input bounds.

    A mode gives both sides as a function that resets the controller and returns its `step(y, k, applied)`.
    """

    title, steps, load = "A setpoint", 400, np.zeros(2)
    NEAR_BEST = 1.01  # of acados' variants, those within this of the least cost compete on speed

    def data(self):
        return record(KBR)

    def settings(self):
        return {"method": "kb-deepc", "horizon": HORIZON, "q": Q, "r": R} | input_bounds(KBR)

    def problem(self, stages):
        x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2)
        next_state, q, r = one_step(KBR, x, u), np.full(2, Q), np.full(2, R)
        return Problem(x, u, next_state, x, q, r, riccati(x, u, next_state, q, r), np.array(KBR.u_max, float), stages)

    def ours(self, controller):
        controller.reset()
        return lambda y, k, applied: controller.step(y).u

    def theirs(self, solver):
        def step(y, k, applied):
            solver.state[:] = y
            return solver.solve(solver.state_only)

        solver.reset(KBR.start)
        return step

    def simulate(self, step):
        plant = Simulator(KBR, disturbance=self.load)
        return close_loop(step, plant, lambda: plant.state, self.steps, np.array(KBR.u_max))

    def cost(self, loop):
        return Q * (loop.states**2).sum() + R * ((loop.inputs + self.load) ** 2).sum()

    def timed_steps(self, loop):
        return 1 + np.flatnonzero(np.linalg.norm(loop.states, axis=1) > AT_REST)[-1]

    def summary(self, loop):
        return f"ends {np.linalg.norm(loop.states[-1]):.1e} from the setpoint"


class Moving(Setpoint):
    """The reference goes round an ellipse. acados is also handed the true inputs that stay on it."""

    title = "A moving reference"
    RADII, RATE, MOST_AHEAD = np.array([0.6, 0.4]), 1.5, 1000

    def __init__(self):
        phase = self.RATE * KBR.dt * np.arange(self.steps + self.MOST_AHEAD + 1)
        path = self.RADII * np.column_stack([np.cos(phase), np.sin(phase)])
        middle, velocity = (path[1:] + path[:-1]).T / 2, np.diff(path, axis=0).T / KBR.dt
        drift, *pushed = (np.array(KBR.derivative(middle, u)) for u in ((0, 0), (1, 0), (0, 1)))
        feed_forward = np.linalg.solve((np.array(pushed) - drift).T, (velocity - drift).T[..., None])[..., 0]
        self._path, self._targets = path, np.hstack([path[:-1], feed_forward])

    def ours(self, controller):
        controller.reset()
        path, rows = self._path[1:], controller.preview
        return lambda y, k, applied: controller.step(y, path[k : k + rows]).u

    def theirs(self, solver):
        targets, rows = self._targets, len(solver.targets)

        def step(y, k, applied):
            solver.state[:] = y
            solver.targets[:] = targets[k : k + rows]
            return solver.solve(solver.all_data)

        solver.targets[:] = targets[:rows]
        solver.reset(KBR.start)
        return step

    def cost(self, loop):
        errors = loop.states - self._path[1 : self.steps + 1], loop.inputs - self._targets[: self.steps, 2:]
        return Q * (errors[0] ** 2).sum() + R * (errors[1] ** 2).sum()

    def timed_steps(self, loop):
        return self.steps

    def summary(self, loop):
        return f"ends {np.linalg.norm(loop.states[-1] - self._path[self.steps]):.1e} from the reference"


class Bounded(Setpoint):
    """The second state would dip on the way, and may not. The inputs' rates are bounded too."""

    title = "State and rate bounds"
    X_MIN, DU_MAX = np.array([-np.inf, -1.03]), np.array([0.2, 0.1])

    def settings(self):
        return super().settings() | {"x_min": self.X_MIN, "du_max": self.DU_MAX}

    def problem(self, stages):
        return dataclasses.replace(super().problem(stages), x_min=self.X_MIN, du_max=self.DU_MAX)

    def ours(self, controller):
        controller.reset()
        return lambda y, k, applied: controller.step(y, None, applied).u

    def theirs(self, solver):
        state, last_input = np.split(solver.state, 2)

        def step(y, k, applied):
            state[:], last_input[:] = y, applied
            return solver.solve(solver.state_only)

        last_input[:] = 0
        solver.reset(KBR.start)
        return step

    def summary(self, loop):
        rates = np.abs(np.diff(loop.inputs, axis=0, prepend=0))
        rooms = {"state": (loop.states - self.X_MIN).min(axis=1), "rate": (self.DU_MAX - rates).min(axis=1)}
        return "; ".join(
            f"the {name} bound binds in {(room < TOUCHING).sum()} steps, and is passed by {max(0, -room.min()):.1e}"
            for name, room in rooms.items()
        )


class Loaded(Setpoint):
    """A constant load adds to the inputs. acados estimates it from its one-step errors, and takes it as a parameter."""

    title, load = "`offset_free`, under a load", np.array([0.5, -0.4])
    ESTIMATOR_GAIN = 1 / HORIZON  # the share of a step's error that is taken in

    def settings(self):
        return super().settings() | {"offset_free": True}

    def problem(self, stages):
        plain, load = super().problem(stages), casadi.SX.sym("load", 2)
        return dataclasses.replace(plain, parameters=load, next_state=one_step(KBR, plain.x, plain.u + load))

    def ours(self, controller):
        controller.reset()
        return lambda y, k, applied: controller.step(y, None, applied).u

    def theirs(self, solver):
        estimate, holding, gain = solver.parameters, solver.targets[:, 2:], self.ESTIMATOR_GAIN / KBR.dt

        def step(y, k, applied):
            if k:
                estimate[:] += gain * (y - solver.predicted())  # near the origin, each input drives its own state
                holding[:] = -estimate
            solver.state[:] = y
            return solver.solve(solver.all_data)

        estimate[:] = holding[:] = 0
        solver.reset(KBR.start)
        return step


class SwingUp:
    """`kb-chained` swings up the lab's cart-pole, from its noisy observation."""

    title, steps = "`kb-chained`, cart-pole swing-up", cartpole.STEPS
    CASE, SEED = CASES["cartpole"], cartpole.SEEDS[0]
    NEAR_BEST = 1.25  # wide, or a slow variant that happened on a good swing would shut out the quick ones

    def data(self):
        return self.CASE.record()

    def settings(self):
        return self.CASE.settings | {"method": "kb-chained"}

    def equations(self):
        """Return the true plant in its own four states, with the figures of the simulator's model."""
        model = cartpole.CartPole(self.SEED).model
        cart, pole = model.body_mass[-2:]
        moment = pole * model.body_ipos[-1, 2]
        inertia = model.body_inertia[-1, 1] + moment**2 / pole
        gear, gravity, damping = model.actuator_gear[0, 0], -model.opt.gravity[2], model.dof_damping.copy()

        def derivative(x, u):
            sine, coupling = casadi.sin(x[1]), moment * casadi.cos(x[1])
            force = gear * u[0] - damping[0] * x[2] + moment * sine * x[3] ** 2
            torque = moment * gravity * sine - damping[1] * x[3]
            determinant = (cart + pole) * inertia - coupling**2
            accelerations = inertia * force - coupling * torque, (cart + pole) * torque - coupling * force
            return [x[2], x[3], *(part / determinant for part in accelerations)]

        names, start = ("p", "angle", "v", "w"), (0, np.pi, 0, 0)
        return Plant("cartpole", derivative, names, ("u",), (cartpole.LIMIT,), start, (0,) * 4, dt=cartpole.DT)

    def problem(self, stages):
        x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 1)
        next_state = one_step(self.equations(), x, u)
        output = casadi.vertcat(x[0], casadi.cos(x[1]) - 1, casadi.sin(x[1]), x[2:])
        q, r = np.array(self.CASE.settings["q"], float), np.array([self.CASE.settings["r"]])
        linear, terminal = [0, 2, 3, 4], np.zeros((5, 5))  # on top, the sine stands for the angle
        terminal[np.ix_(linear, linear)] = riccati(x, u, next_state, q[linear], r)
        terminal[1, 1] = terminal[2, 2]  # or hanging would cost nothing
        return Problem(x, u, next_state, output, q, r, terminal, np.array([cartpole.LIMIT]), stages)

    def ours(self, controller):
        controller.reset()
        return lambda y, k, applied: controller.step(y, cartpole.UP, applied).u

    def theirs(self, solver):
        start = cartpole.CartPole(self.SEED).truth()
        angle = start[1]

        def step(y, k, applied):
            nonlocal angle
            position, cosine, sine, speed, rate = y.tolist()
            angle += math.remainder(math.atan2(sine, cosine) - angle, math.tau)
            solver.state[:] = position, angle, speed, rate
            return solver.solve(solver.state_only)

        solver.reset(start)
        return step

    def simulate(self, step):
        plant = cartpole.CartPole(self.SEED)
        return close_loop(step, plant, plant.truth, self.steps, np.array([cartpole.LIMIT]))

    def cost(self, loop):
        position, angle, speed, rate = loop.states.T
        errors = np.column_stack([position, np.cos(angle), np.sin(angle), speed, rate]) - cartpole.UP
        return (self.CASE.settings["q"] * errors**2).sum() + self.CASE.settings["r"] * (loop.inputs**2).sum()

    def timed_steps(self, loop):
        return self.steps

    def summary(self, loop):
        fallen = np.flatnonzero(np.cos(loop.states[:, 1]) < cartpole.UPRIGHT_COSINE)[-1] + 1
        return f"upright from {fallen * cartpole.DT:.1f} s" if fallen < self.steps else "**does not end upright**"


MODES = {"setpoint": Setpoint, "moving": Moving, "bounds": Bounded, "offset-free": Loaded, "cartpole": SwingUp}


class Candidate(NamedTuple):
    """A variant of acados, and its closed loop."""

    solver: object
    loop: Loop
    cost: float
    failures: int

    def timed_pass(self, mode):
        return lambda: mode.theirs(self.solver), self.loop.arguments[: mode.timed_steps(self.loop)]


def choose_peer(mode, variants, clock, verbose):
    """Return the quickest variant of those that control about as well as the best."""
    tried = []
    for solver in variants:
        with np.errstate(all="ignore"):
            loop = mode.simulate(mode.theirs(solver))
            tried.append(Candidate(solver, loop, np.nan_to_num(mode.cost(loop), nan=np.inf), solver.failures))
        if verbose:
            remark(f"  {solver.label}: cost {tried[-1].cost:.5g}, {solver.failures} failed QPs")
    valid = [one for one in tried if not one.failures] or tried
    least = min(one.cost for one in valid)
    left = [one for one in valid if one.cost <= mode.NEAR_BEST * least]
    for rounds, kept in ((FIRST_ROUNDS, SHORTLIST), (FINAL_ROUNDS, 1)):
        medians = [np.median(taken) for taken in time_in_turn([one.timed_pass(mode) for one in left], rounds, clock)]
        order = np.argsort(medians)
        if verbose:
            for index in order:
                remark(f"  {left[index].solver.label}: {1e3 * medians[index]:.4f} ms")
        left = [left[index] for index in order[:kept]]
    return left[0]


class InnerClock:
    """A clock that runs only inside C: each step adds the time that it has measured itself."""

    def __init__(self):
        self._now = 0.0

    def __call__(self):
        return self._now

    def timed(self, one_pass, last_duration):
        """Return `one_pass` with steps that advance this clock by `last_duration()`."""
        restart, arguments = one_pass

        def restarted():
            step = restart()

            def timed_step(*given):
                step(*given)
                self._now += last_duration()

            return timed_step

        return restarted, arguments


def columns(ours, theirs, steps):
    """Return the cells for the seconds of both sides, which were taken in passes of so many `steps`."""
    ours, theirs = (1e6 * np.reshape(seconds, (-1, steps)) for seconds in (ours, theirs))
    our, their = (np.percentile(times, [50, 99]) for times in (ours, theirs))
    later = np.percentile(theirs[:, 1:], 99) / np.percentile(ours[:, 1:], 99)
    pairs = ("{:.3g} / {:.3g}".format(*pair) for pair in (our, their, (their / our).round(1)))
    return *pairs, f"{later:.1f}", f"{np.median(ours[:, 0]):.0f}"


def compare(mode, variants, args):
    """Yield the mode's rows of the table. `variants(problem)` yields acados' solvers."""
    from .peers.acados_rti import COMPILE_FLAGS

    clock, inner = time.thread_time if args.cpu_time else time.perf_counter, InnerClock()
    controller = make_controller(mode.data(), **mode.settings() | args.settings)
    exported = TimedExport(controller, COMPILE_FLAGS.split())
    loop, exported_loop = (mode.simulate(mode.ours(side)) for side in (controller, exported))
    peer = choose_peer(mode, variants(mode.problem(controller.preview)), clock, args.verbose)

    their_pass = _, shared = peer.timed_pass(mode)
    our_passes = [(lambda: mode.ours(controller), states) for states in (shared, loop.arguments[: len(shared)])]
    theirs, ours, own_run = time_in_turn([their_pass, *our_passes], args.rounds, clock)
    exported_pass = inner.timed((lambda: mode.ours(exported), shared), lambda: exported.duration)
    ours_in_c, theirs_in_c = time_in_turn(
        [exported_pass, inner.timed(their_pass, peer.solver.duration)], args.rounds, inner
    )

    on_own_run = "{:.3g} / {:.3g}".format(*1e6 * np.percentile(own_run, [50, 99]))
    remark(f"{mode.title}: a lookahead of {controller.preview}, timed over {len(shared)} steps.")
    remark(f"  Ours ({controller.settings.method}; {on_own_run} µs on its own run): {mode.summary(loop)}.")
    remark(f"  acados ({peer.solver.label}; {peer.failures} failed QPs): {mode.summary(peer.loop)}.")
    costs = [f"{mode.cost(one):.4g} / {peer.cost:.4g}" for one in (loop, exported_loop)]
    yield mode.title, "From Python", *columns(ours, theirs, len(shared)), costs[0]
    yield "", "Inside C", *columns(ours_in_c, theirs_in_c, len(shared)), costs[1]


def add_arguments(parser):
    parser.add_cases(MODES)
    parser.add_integer("--rounds", 40, "passes over the states")
    parser.add_argument("--verbose", action="store_true", help="show the cost and time of each of acados' variants")
    parser.add_cpu_time()
    parser.add_settings(("method", "lifting", "horizon", "lookahead", "past", "max_iterations"))


def run(args, report):
    from .peers.acados_rti import silenced, variants  # here, so that --help can say how to install it

    with threadpool_limits(1), silenced():
        rows = [row for name in args.cases for row in compare(MODES[name](), variants, args)]
    report.table(TIMES, rows)
