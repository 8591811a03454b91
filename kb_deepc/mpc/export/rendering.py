"""Fills in the templates of an export. Users' text reaches them only through the filters here."""

import json
from collections.abc import Mapping
from pathlib import Path

import jinja2

from kb_deepc.mpc.export.literals import plain_text, real_literal, string_literal

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {"c_string": string_literal, "plain": plain_text, "yaml_string": json.dumps}
_TEMPLATES.filters["doubles"] = lambda values: ", ".join(real_literal(value, single=False) for value in values)
_TEMPLATES.filters["rounded"] = lambda values, single: ", ".join(
    real_literal(float(f"{v:.6g}"), single) for v in values
)


def render(templates: Mapping[str, str], values: Mapping[str, object]) -> dict[str, str]:
    """Return the text for each path, from the template that `templates` names for it."""
    return {path: _TEMPLATES.get_template(f"{name}.jinja").render(values) for path, name in templates.items()}
