"""The controller's settings. Each is declared once, for Python, YAML, ROS parameters, `--help` and the manual."""

import math
from dataclasses import dataclass

from kb_deepc.arrays import Array
from kb_deepc.declaration import Auto, Declared, auto_or, choice, flag, integer, number, numbers, setting, text, texts

_WEIGHT = numbers(dimensions=3)
_PER_STEP = numbers(dimensions=2)
_BOUND = numbers(infinite=True)

# The order in which `--help` lists the settings.
GROUPS = {
    "common settings": ("u_min", "u_max", "x_min", "x_max", "du_max", "q", "r", "horizon", "frame", "offset_free"),
    "cost": ("r_rate", "q_terminal", "q_linear", "r_linear", "cost", "terminal_cost", "terminal", "caution"),
    "constraints": ("constraints", "terminal_constraints", "risk", "envelope"),
    "model": ("method", "adapt", "lifting", "past", "delay", "angles", "limits", "relations", "free_states", "denoise"),
    "solver": ("lookahead", "control_horizon", "solver", "max_iterations", "time_budget"),
    "DeePC and baselines": ("formulation", "ridge", "lambda_g", "lambda_z", "plant"),
    "constraints as matrices": ("constraint_e", "constraint_f", "constraint_b"),
}


@dataclass(frozen=True, eq=False)
class Settings(Declared):
    """The keywords of `make_controller`. Each is checked on creation, and `auto` is resolved from the data."""

    method: str = setting(
        "auto",
        choice("auto", "kb-chained", "kb-deepc", "kl-deepc", "kb-mpc", "kl-mpc", "kl-io-deepc", "l-mpc"),
        "`kb-chained` is MPC on an identified bilinear NARX model. `kb-deepc` and `kl-deepc` are the paper's Koopman "
        "bilinear and linear DeePC. `auto` picks one of these three from the data. The others are baselines.",
    )
    formulation: str = setting(
        "causal",
        choice("causal", "paper"),
        "For DeePC. `causal` makes a causal multi-step predictor of the Hankel matrices. `paper` solves the paper's "
        "problem as printed, on unscaled data, with `lambda_g` and `lambda_z`.",
    )
    lifting: tuple[str, ...] | Auto = setting(
        "auto",
        auto_or(texts()),
        "Nonlinear terms that the model has beside the state: `poly:D` (monomials of degree 2 to D), `rbf:K` (K "
        "Gaussians), expressions such as `cos(x1)`, or `none`. For `kb-chained` they may hold inputs, and earlier "
        "samples such as `u1[-2]`.",
    )
    horizon: int = setting(12, integer(1, 200), "The prediction horizon N, in steps.")
    lookahead: int | Auto = setting(
        "auto",
        auto_or(integer(1, 1000)),
        "Steps planned in all, so that a long manoeuvre is seen: at least `horizon`. `auto` is longer only for "
        "`kb-chained`.",
    )
    control_horizon: int = setting(1, integer(1, 200), "Inputs applied before solving again: the paper's k_c.")
    past: int | Auto = setting(
        "auto",
        auto_or(integer(0, 200)),
        "Earlier samples that the model reads (its order), for lag and unmeasured states.",
    )
    frame: str = setting(
        "world", choice("world", "planar"), "`planar`: the first three states are x, y and yaw of a mobile robot."
    )
    angles: tuple[str, ...] | Auto = setting(
        "auto",
        auto_or(texts()),
        "States, in radians, whose error is taken the short way round. `auto` takes those that wrap in the data, "
        "unless a method other than `kb-chained` is named.",
    )
    delay: int | Auto = setting(
        "auto", auto_or(integer(0, 200)), "Input delay: periods before an input has any effect (`kb-chained` only)."
    )
    limits: tuple[str, ...] | Auto = setting(
        "auto",
        auto_or(texts()),
        "The actuators' saturation and rate limits, such as `u1 <= 0.8`, `abs(u1 - u1[-1]) <= 0.05` or "
        "`abs(u1 - x1) <= 0.04`. Plans keep within them (`kb-chained` only).",
    )
    relations: tuple[str, ...] | Auto = setting(
        "auto",
        auto_or(texts()),
        "Algebraic relations among the states: `c^2 + s^2 = 1`, the same for the four of a quaternion, or "
        "`x5 = 0.1*cos(x1)` (`kb-chained` only).",
    )
    free_states: tuple[str, ...] | Auto = setting(
        "auto", auto_or(texts()), "States on which the dynamics do not depend, such as a position (`kb-chained` only)."
    )
    caution: float | Auto = setting(
        "auto",
        auto_or(number(0)),
        "Keeps inputs from chattering: a weight on input changes that are large beside the recorded ones, as a "
        "multiple of the prediction error's cost. `auto` is 8 for `kb-chained`, and else 0.",
    )
    q: Array = setting(
        1.0, _WEIGHT, "Weight on states 1..N: a scalar, a diagonal, a matrix, or a diagonal or matrix for each step."
    )
    r: Array = setting(0.01, _WEIGHT, "Weight on inputs 0..N-1, in the same forms as `q`.")
    q_terminal: Array | None = setting(
        None, _PER_STEP, "Weight added on state N: a scalar, a diagonal or a matrix. It replaces the `lqr` cost."
    )
    q_linear: Array = setting(0.0, _PER_STEP, "Linear cost on states 1..N: one row, or a row for each step.")
    r_linear: Array = setting(0.0, _PER_STEP, "Linear cost on inputs 0..N-1: one row, or a row for each step.")
    r_rate: Array = setting(0.0, _WEIGHT, "Weight on the change of input in one step, in the same forms as `q`.")
    cost: tuple[str, ...] = setting((), texts(), "Expressions l(x) added to the cost at states 1..N.")
    terminal_cost: tuple[str, ...] = setting((), texts(), "Expressions l(x) added to the cost at state N.")
    u_min: Array = setting(-math.inf, _BOUND, "Hard lower bound on the inputs.")
    u_max: Array = setting(math.inf, _BOUND, "Hard upper bound on the inputs.")
    du_max: Array = setting(
        math.inf, numbers(infinite=True, minimum=0), "Hard bound on the change of input in one step."
    )
    x_min: Array = setting(-math.inf, _BOUND, "Lower bound on states 1..N. A soft constraint where it cannot be met.")
    x_max: Array = setting(math.inf, _BOUND, "Upper bound on states 1..N. A soft constraint where it cannot be met.")
    constraints: tuple[str, ...] = setting(
        (), texts(), "Inequalities at every step, such as `x1^2 + x2^2 >= 0.1` or `x1 + 2*u1 <= 1`. Linear in inputs."
    )
    terminal_constraints: tuple[str, ...] = setting((), texts(), "Inequalities on state N.")
    constraint_e: Array | None = setting(
        None,
        _PER_STEP,
        "E of the rows E z + F u <= b. Its columns are the states, then optionally the lifting's terms.",
    )
    constraint_f: Array | None = setting(None, _PER_STEP, "F of those rows. Its columns are the inputs.")
    constraint_b: Array | None = setting(
        None,
        numbers(infinite=True, dimensions=2),
        "b of those rows: one list, or one for each step (`inf` is no limit).",
    )
    risk: float | None = setting(
        None,
        number(maximum=0.5, positive=True),
        "Chance constraints: the share of the time for which the true plant may break a state bound or constraint. "
        "Constraints are tightened to suit, by the prediction errors on held-out data.",
    )
    envelope: str = setting(
        "auto",
        choice("auto", "none"),
        "`auto` keeps plans within the speeds that the recording supports, by a reference governor. `none` does not.",
    )
    terminal: str = setting(
        "auto", choice("auto", "lqr", "none"), "Terminal cost. `auto` is `lqr` for `causal` and `none` for `paper`."
    )
    lambda_g: float = setting(0.01, number(positive=True), "The paper's weight on g (`paper` only).")
    lambda_z: float = setting(10.0, number(positive=True), "The paper's weight on the slack (`paper` only).")
    ridge: float | Auto = setting(
        "auto", auto_or(number(1e-14, 1e3)), "Ridge regularisation of the `causal` predictor, on standardised data."
    )
    denoise: bool | Auto = setting(
        "auto",
        auto_or(flag()),
        "Smooth noise out of the data and filter the live state, if any is found (`causal` only).",
    )
    offset_free: bool = setting(False, flag(), "Offset-free MPC: estimate and cancel a constant disturbance.")
    adapt: bool = setting(False, flag(), "Follow a changing plant: correct the model by recursive least squares.")
    solver: str = setting(
        "auto",
        choice("auto", "osqp", "ipopt"),
        "`auto` is the built-in SQP solver. `osqp` solves convex problems only.",
    )
    max_iterations: int = setting(
        10,
        integer(1, 1000),
        "Most Gauss-Newton iterations in one step. With `time_budget: auto`, a nonlinear `kb-chained` step that only "
        "continues the last plan takes a tenth of them.",
    )
    time_budget: float | Auto = setting(
        "auto",
        auto_or(number(positive=True)),
        "Seconds that one step may take, which limits the size of an automatically chosen model. `auto` is a tenth "
        "of the period, or half for `paper`.",
    )
    plant: str = setting("", text(), "For `l-mpc` only: the simulated plant whose equations it linearises.")

    @property
    def steps(self) -> int:
        """The number of steps planned: `lookahead`, or its lower bound `horizon` if it is `auto`."""
        return self.horizon if self.lookahead == "auto" else self.lookahead

    @property
    def lags(self) -> int:
        """The number of past samples that the model reads: `past`, or its lower bound 0 if it is `auto`."""
        return 0 if self.past == "auto" else self.past
