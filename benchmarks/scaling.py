"""How a step's time and a controller's memory grow with the problem."""

import time
import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from kb_deepc import make_controller
from kb_deepc.plants import PLANTS, Simulator
from kb_deepc.simulation.closed_loop import close_loop, record

from .analytic_plants import TWELVE_STATES, input_bounds
from .measuring import restarted, time_in_turn
from .report import Table

TRANSIENT, ROUNDS = 100, 5
GROWTH = Table(
    "Varied | Value | Median (ms) | Ratio | p99 (ms) | p99 / period | Build (s) | Peak (MB) | Kept (MB)", "scaling"
)
EXACT, VDP = PLANTS["exact_kbr"], PLANTS["vdp"]
KB = {"method": "kb-deepc", "lifting": ["poly:2"], "past": 0}
PAPER = {"formulation": "paper", "lifting": ["poly:4"]}

# Each group is timed interleaved, and compared with its first row: (label, plant, episodes, settings).
GROUPS = {
    "Horizon": [(f"{n}", EXACT, 40, KB | {"horizon": n}) for n in (6, 12, 24, 36)],
    "Lookahead, `kb-chained`": [
        (f"{n}", EXACT, 40, {"method": "kb-chained", "lookahead": n}) for n in (25, 50, 100, 200, 400)
    ],
    "Lifted size": [
        (f"{n} (poly:{d})", EXACT, 40, KB | {"lifting": [f"poly:{d}"]}) for d, n in enumerate((5, 9, 14, 20), 2)
    ],
    "Samples, default": [(f"{50 * n}", VDP, n, {}) for n in (40, 400)],
    "Samples, `kb-chained`": [(f"{50 * n}", VDP, n, {"method": "kb-chained"}) for n in (40, 400, 4000)],
    "Samples, `paper` KL": [(f"{50 * n}", VDP, n, PAPER | {"method": "kl-deepc"}) for n in (40, 400)],
    "Samples, `paper` KB": [(f"{50 * n}", VDP, n, PAPER | {"method": "kb-deepc"}) for n in (40, 400)],
    "Constraints": [
        ("input bounds", EXACT, 40, KB),
        ("state and rate bounds too", EXACT, 40, KB | {"x_min": -1.1, "du_max": 0.5}),
    ],
    "12 states, 4 inputs, horizon 20": [
        (label, TWELVE_STATES, 100, {"horizon": 20} | settings)
        for label, settings in (("default", {}), ("KB", {"method": "kb-deepc"}))
    ],
}


def add_arguments(parser):
    parser.add_cases(GROUPS)


def build(plant, episodes, settings):
    """Return the controller, the states of its transient, and the seconds and the MB (peak, kept) of building it."""
    data, settings = record(plant, episodes), input_bounds(plant) | settings
    started = time.perf_counter()
    make_controller(data, **settings)
    seconds = time.perf_counter() - started
    tracemalloc.start()
    controller = make_controller(data, **settings)
    kept, peak = np.array(tracemalloc.get_traced_memory()) / 1e6
    tracemalloc.stop()
    return controller, close_loop(Simulator(plant), controller, TRANSIENT).states, seconds, peak, kept


def rows(title):
    built = [build(*row[1:]) for row in GROUPS[title]]
    passes = [(partial(restarted, controller), [(x,) for x in states]) for controller, states, *_ in built]
    times = time_in_turn(passes, ROUNDS)
    for (label, *_), (controller, _, seconds, peak, kept), taken in zip(GROUPS[title], built, times, strict=True):
        median, p99 = np.percentile(taken, [50, 99])
        step = f"{1e3 * median:.3f}", f"{median / np.median(times[0]):.2f}", f"{1e3 * p99:.3f}"
        rest = f"{p99 / controller.dt:.1%}", f"{seconds:.1f}", f"{peak:.0f}", f"{kept:.1f}"
        yield title if taken is times[0] else "", label, *step, *rest


def run(args, report):
    with threadpool_limits(1):
        report.table(GROWTH, (row for title in args.cases for row in rows(title)))
