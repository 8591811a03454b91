"""Entry point of `kb-deepc`. Each command is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from kb_deepc import __version__
from kb_deepc.errors import KbDeepcError, suggest, unusable_library

# Each command's positional arguments and summary. The commands for a real robot are listed first.
COMMANDS = {
    "init": ("SOURCE...", "turn a recording into a parameter file for your robot"),
    "check": ("FILE", "identify a model, validate its controller in simulation, and give a verdict"),
    "report": ("RUN", "turn a run's log or bag into an HTML page"),
    "export": ("FILE", "write a controller as C, or as a ros2_control package"),
    "import": ("SOURCE...", "turn bags and logs into a dataset, or list what they hold"),
    "demo": ("PLANT", "run the three ROS 2 nodes on a simulated plant"),
    "simulate": ("PLANT", "run a simulated plant and its controller in one process, with no ROS"),
    "reproduce": ("", "write the paper's tables and figures"),
}


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, with the nearest option for a misspelt one."""

    def error(self, message: str) -> NoReturn:
        unknown = message.partition("unrecognized arguments: ")[2]
        hint = suggest(unknown.split()[0], self._option_string_actions) if unknown.startswith("-") else ""
        raise KbDeepcError(f"{message}. {hint if hint.endswith('?') else f'See {self.prog} --help.'}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 2 after bad input and 130 after Ctrl-C."""
    name, *words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:<11}{summary}" for command, (_, summary) in COMMANDS.items())
        print(f"usage: kb-deepc COMMAND [--help]\n\n{listing}")
        return 0
    if name == "--version":
        print(__version__)
        return 0
    try:
        if name not in COMMANDS:
            raise KbDeepcError(f"Unknown command '{name}'. {suggest(name, COMMANDS)}")
        (arguments, summary), module = COMMANDS[name], "importing" if name == "import" else name
        command = importlib.import_module(f"kb_deepc.cli.{module}")  # only the one asked for: some are slow to load
        usage = " ".join(filter(None, ["%(prog)s", arguments, "[options]"]))
        parser = _Parser(f"kb-deepc {name}", usage, f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False)
        command.add_arguments(parser)
        return int(command.run(parser.parse_args(words)))
    except KbDeepcError as error:
        print(f"kb-deepc: {error}", file=sys.stderr)
        return 2
    except ImportError as error:
        print(f"kb-deepc: {unusable_library(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
