"""`kb-deepc export`: write a controller as a C library, or as a ros2_control package."""

import argparse
from pathlib import Path

from kb_deepc.cli.options import add_negative_numbers, unpacked
from kb_deepc.mpc.controller import Controller
from kb_deepc.mpc.export.folder import write_folder
from kb_deepc.mpc.export.guarded import check_exportable
from kb_deepc.mpc.export.inferred_safety import COMMAND_KINDS, infer_safety
from kb_deepc.mpc.export.library import PRECISIONS, CLibrary
from kb_deepc.mpc.export.names import check_name
from kb_deepc.mpc.export.ros2_control import package_files, package_name
from kb_deepc.node.parameters.exporting import configured_safety, interface_names
from kb_deepc.node.parameters.nodes import ControllerConfig, Values
from kb_deepc.node.parameters.saved_controller import load_controller
from kb_deepc.reports.terminal import show
from kb_deepc.simulation.scenario import CONTROLLER, Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_negative_numbers(parser)
    parser.add_argument("source", metavar="FILE", help="the nodes' parameter file, or a saved controller")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="where to write (default: the name, or the package's)")
    parser.add_argument("--name", default="controller", help="of the header and its functions (default: controller)")
    parser.add_argument("--precision", choices=PRECISIONS, default="double", help="of its numbers (default: double)")
    parser.add_argument("--ros2-control", action="store_true", help="write a package with a ros2_control plugin")
    parser.add_argument("--safe-input", metavar="VALUE", nargs="+", help="the input for when the state is lost")
    parser.add_argument("--command-kind", choices=COMMAND_KINDS, help="whether the inputs are position commands")


def run(args: argparse.Namespace) -> int:
    check_name(args.name)
    path, safe_input = Path(args.source).expanduser(), unpacked(args.safe_input)
    if path.suffix.lower() in (".yaml", ".yml"):
        given = {"safe_input": safe_input, "command_kind": args.command_kind}
        scenario = Scenario(path.absolute(), (CONTROLLER,), {name: value for name, value in given.items() if value})
        config = scenario.parameters(ControllerConfig)
        controller = _load(scenario.values(CONTROLLER)) if config.own.controller else _identify(config)
        safety = configured_safety(controller, config)
    else:
        config, controller = ControllerConfig.parse({}), _load({"controller": str(path)})
        safety = infer_safety(controller._blueprint, safe_input, args.command_kind or "auto")

    library = CLibrary(controller._blueprint, safety, args.name, args.precision, guards=True)
    interfaces = interface_names(controller, config, safety.servos)
    files = package_files(library, controller.dt, *interfaces) if args.ros2_control else library.files()
    default = package_name(args.name) if args.ros2_control else args.name
    folder = Path(args.output or default).expanduser()
    write_folder(folder, args.name, files)

    size = library.footprint
    show(f"Wrote {folder}, in {args.precision} precision. Its README.md says how to build it.")
    show(f"It needs about {size.ram + size.stack} kB of RAM and {size.constants + size.code} kB of flash.")
    for name, description in library.inputs:
        show(f"  {name}: {description}")
    if args.ros2_control and not all(name for names in interfaces for name in names):
        show(f"Fill in the empty interface names in {folder / 'config/controllers.yaml'}.")
    return 0


def _load(values: Values) -> Controller:
    _, controller, _, warnings = load_controller(values)
    for warning in warnings:
        show(warning)
    return controller


def _identify(config: ControllerConfig) -> Controller:
    # Imported here, so that a saved controller is exported without the readers of recordings and identification.
    from kb_deepc.identification.building import make_controller
    from kb_deepc.node.parameters.dataset_source import load_dataset
    from kb_deepc.node.parameters.servo_data import settings_for

    check_exportable(config.settings)
    data = load_dataset(config, show)
    settings, note = settings_for(config, data)
    if note:
        show(note)
    return make_controller(data, **settings.plain())
