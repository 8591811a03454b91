"""`kb-deepc simulate NAME`: collect data from a simulated plant and then control it, in one process with no ROS."""

import argparse
from pathlib import Path

from tqdm import tqdm

from kb_deepc.cli.options import add_settings, given_settings, unpacked
from kb_deepc.cli.run_summary import animate, last_try, plot, summary
from kb_deepc.dataset import Dataset
from kb_deepc.declaration import number
from kb_deepc.errors import SettingError, brief
from kb_deepc.identification.building import make_controller
from kb_deepc.importers.run_log import RunLog
from kb_deepc.mpc.controller import Controller
from kb_deepc.node.parameters.dataset_source import load_dataset
from kb_deepc.node.parameters.nodes import ControllerConfig, SimulatorConfig
from kb_deepc.node.parameters.saved_controller import load_controller
from kb_deepc.node.parameters.servo_data import settings_for
from kb_deepc.plants import PLANTS
from kb_deepc.simulation import single_process
from kb_deepc.simulation.scenario import COLLECTOR, CONTROLLER, Scenario, find_config
from kb_deepc.simulation.simulated_plant import Simulation

_DURATION = number(0.1, 3600)
# The method that --compare takes by default.
_COUNTERPART = {"kb-chained": "kl-deepc", "kb-deepc": "kl-deepc", "kl-deepc": "kb-deepc"}  # for planar robots


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options, which `demo` shares."""
    parser.add_argument("name", metavar="PLANT", help=f"{', '.join(PLANTS)}, or a config file like theirs")
    for flags, metavar, default, text in (
        (["-o", "--output"], "FOLDER", None, "for the dataset, log and plot (default: results/PLANT)"),
        (["--duration"], "SECONDS", "20", "how long to control, after any practice (default: 20)"),
        (["--dataset"], "FILE", "", "a dataset or a bag to use, in place of collecting"),
        (["--controller"], "FILE", None, "a saved controller to run, in place of collecting"),
        (["--compare"], "METHOD", None, "simulate this method too, on the same data, or none"),
        (["--animate"], "GIF", None, "draw the run as an animation, if the plant has a picture"),
    ):
        parser.add_argument(*flags, metavar=metavar, default=default, help=text)
    parser.add_argument("--start", nargs="+", metavar="X", help="the state from which control starts")
    add_settings(parser)


def prepare(args: argparse.Namespace, namespace: str = "") -> tuple[Scenario, Path, float]:
    """Return the checked scenario, its output folder and its duration. Raises KbDeepcError."""
    try:
        duration = _DURATION.read(args.duration)
    except ValueError:
        raise SettingError(f"--duration must be {_DURATION.accepts}, not {brief(args.duration)}.") from None
    config, overrides = find_config(args.name), given_settings(args)
    folder = Path(args.output or Path("results", config.stem)).expanduser()
    if args.start:
        overrides["start"] = unpacked(args.start)
    if args.controller:
        overrides["controller"] = args.controller
    scenario = Scenario.simulated(config, folder, overrides, args.dataset, namespace)
    if args.compare not in (None, "none"):
        other_scenario = scenario.with_overrides(method=args.compare).parameters(ControllerConfig)
        if not other_scenario.own.dataset:
            raise SettingError("--compare learns from data, which a saved controller lacks. Give --dataset too.")
    plant = Simulation(scenario.parameters(SimulatorConfig).own).plant
    if args.animate and not (plant.sketch and args.animate.lower().endswith(".gif")):
        drawn = ", ".join(name for name, one in PLANTS.items() if one.sketch)
        raise SettingError(f"--animate takes the name of a .gif file, and a plant that has a picture: {drawn}.")
    scenario.prepare()
    return scenario, folder, duration


def run(args: argparse.Namespace) -> int:
    scenario, folder, duration = prepare(args)
    config = scenario.parameters(ControllerConfig)
    if config.own.controller:
        loaded = load_controller(scenario.values(CONTROLLER))
        print(loaded.note, *(f"Warning: {warning}" for warning in loaded.warnings), sep="\n")
        controller = loaded.controller
    elif COLLECTOR in scenario.nodes:
        data = single_process.collect(scenario)
        data.save(config.own.dataset)
        print(f"Collected {data.samples} samples in {len(data.episodes)} episodes.")
        controller = _identify(scenario, data)
    else:
        controller = _identify(scenario, load_dataset(config, print))
    return summarise(args, scenario, folder, _control(scenario, controller, duration, folder / "run.jsonl"), live=False)


def _identify(scenario: Scenario, data: Dataset) -> Controller:
    settings, note = settings_for(scenario.parameters(ControllerConfig), data)
    print("Learning the controller.", flush=True)
    if note:
        print(note)
    return make_controller(data, **settings.plain())


def _control(scenario: Scenario, controller: Controller, duration: float, log: Path) -> RunLog:
    print(*controller.describe(), *controller.notes, sep="\n")
    steps = round(duration / controller.dt) + 1
    with tqdm(total=steps, desc="Controlling", unit="step", leave=False, disable=None) as bar:
        return single_process.control(scenario, controller, steps, log, bar.update, bar.write)


def summarise(args: argparse.Namespace, scenario: Scenario, folder: Path, log: RunLog, live: bool) -> int:
    """Print a run's summary and plot it. By default, a planar robot is also simulated with a second method."""
    method, planar = str(log.settings["method"]), log.settings["frame"] == "planar"
    parameters = scenario.parameters(ControllerConfig).own
    if args.animate and (sketch := PLANTS[scenario.parameters(SimulatorConfig).own.plant].sketch):
        animate(log, sketch, Path(args.animate))
        print(f"Animation: {args.animate}")
    log = last_try(log) if parameters.practice_tries else log
    runs = {method: log}
    other = args.compare or (_COUNTERPART.get(method, "none") if planar and not parameters.controller else "none")
    if other != "none":
        print(f"Simulating {other} on the same data, for comparison.")
        data = load_dataset(scenario.parameters(ControllerConfig), lambda line: None)
        duration = log.times[-1] - log.times[0]
        label = f"{other} (simulated in one process)" if live or other == method else other
        other_scenario = scenario.with_overrides(method=other)
        runs[label] = _control(other_scenario, _identify(other_scenario, data), duration, folder / "comparison.jsonl")
    for label, result in runs.items():
        print(f"\n{label}", *summary(result, live and result is log), sep="\n  ")
    plot(runs, scenario.config.stem, folder / "run.png")
    print(f"\nPlot: {folder / 'run.png'}\nFor a full page: kb-deepc report {folder / 'run.jsonl'}")
    return 0
