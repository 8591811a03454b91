"""Writes the folder of an exported controller."""

import os
from pathlib import Path

import jinja2

from kb_deepc.files import write_text
from kb_deepc.mpc.export.static_data import StaticData
from kb_deepc.runtime.declarations import ENUMS, FOLDER
from kb_deepc.runtime.guards import GuardedController


def export(controller: GuardedController, folder: str | os.PathLike[str], name: str, precision: str, dt: float) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(
        loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    single = precision == "single"
    values = {"name": name, "NAME": name.upper(), "single": single, "shape": controller.work.ocp.model.shape, "dt": dt}
    values |= {"data": StaticData(controller, single), "statuses": ENUMS["Status"]}
    for suffix in ("h", "c"):
        write_text(
            Path(folder, f"{name}.{suffix}"), templates.get_template(f"controller.{suffix}.jinja").render(values)
        )
    for header in (FOLDER / "core").glob("*.h"):
        write_text(Path(folder, "runtime", header.name), header.read_text())
