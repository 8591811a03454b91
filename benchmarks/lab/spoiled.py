"""The lab's cases as a careless user would bring them: too little data, no dither, a wrong pin, a state left out."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from kb_deepc import Dataset

from . import CASES, HELD_OUT
from .case import Case, Score

SPOILED = (
    *("base-parks", "so-arm", "ur5e-servo", "ur5e-torque", "quadrotor", "car-delay"),
    *("balance", "heaters", "pendulum-delay", "cartpole", "reacher"),
)
DITHERED = ("ur5e-servo", "ur5e-torque", "quadrotor", "car-delay", "balance", "pendulum-delay", "cartpole", "reacher")
BILINEAR = ("base-parks", "car-delay", "balance", "pendulum-delay")
LEFT_OUT = {
    "ur5e-servo": range(6, 12),
    "quadrotor": range(9, 12),
    "car-delay": [4],
    "balance": [2, 3],
    "pendulum-delay": [2],
    "cartpole": [3],
    "reacher": [2, 3],
}
SHARES = (0.02, 0.1)  # of a recording: a few seconds, and a dozen or so


@dataclass(frozen=True, eq=False)
class Pair:
    """The first `share` of a case's recording, without the states `left_out`, and with `pins` among its settings."""

    case: Case
    flaw: str = "none"
    share: float = 1.0
    left_out: tuple[int, ...] = ()
    pins: dict = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"{self.case.name}: {self.flaw}"

    @property
    def settings(self) -> dict:
        weights = {"q": self._kept(self.case.settings["q"])} if self.left_out else {}
        return self.case.settings | weights | self.pins

    @property
    def setpoint(self):
        return None if self.case.setpoint is None else self._kept(self.case.setpoint)

    def record(self, seed: int) -> Dataset:
        data, episodes = self.case.record(seed), []
        left = round(self.share * data.samples)
        for x, u in data.episodes:
            episodes += [(self._kept(x[: left + 1]), u[:left])] * (left > 0)
            left -= len(u)
        return Dataset(episodes, data.dt, self._kept(data.state_names).tolist(), data.input_names)

    def score(self, controller) -> Score:
        """Run the case's task on the true plant."""
        return self.case.score(_Blinkered(controller, self._kept) if self.left_out else controller)

    def _kept(self, values):
        return np.delete(values, list(self.left_out), axis=-1)


class _Blinkered:
    """A controller that is shown only some of the states."""

    def __init__(self, controller, kept):
        self._controller, self._kept = controller, kept

    def __getattr__(self, name):
        return getattr(self._controller, name)

    def step(self, x, reference):
        return self._controller.step(self._kept(x), self._kept(reference))


def _of_any(case):
    yield from (Pair(case, f"{share:.0%} of the data", share) for share in SHARES)
    yield Pair(case, "past 0", pins={"past": 0})
    yield Pair(case, "kl-deepc", pins={"method": "kl-deepc"})


def _pairs():
    for name, case in CASES.items():
        if not case.settings.get("adapt"):  # no recording can tell of a change that comes after it
            yield Pair(case)
        if name in SPOILED:
            yield from _of_any(case)
        if name in BILINEAR:
            yield Pair(case, "kb-deepc", pins={"method": "kb-deepc"})
        if name in DITHERED:
            yield Pair(dataclasses.replace(case, shaken=0.0), "no dither")
        if name in LEFT_OUT:
            yield Pair(case, "states left out", left_out=tuple(LEFT_OUT[name]))


PAIRS = {pair.name: pair for pair in _pairs()}
HELD_OUT_PAIRS = {pair.name: pair for case in HELD_OUT.values() for pair in (Pair(case), *_of_any(case))}
