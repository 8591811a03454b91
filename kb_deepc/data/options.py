"""The options of an import, each declared once."""

from dataclasses import dataclass

from kb_deepc.declaration import Declared, choice, number, setting, text


@dataclass(frozen=True, eq=False)
class ImportOptions(Declared):
    """Everything that `import_recordings` takes besides sources and signals."""

    dt: float | None = setting(
        None,
        number(1e-9, 1e9),
        "The dataset's period in seconds. By default the slowest state's. A table with no time has one row per `dt`.",
    )
    clock: str = setting("auto", choice("auto", "header", "receive"), "Bags: go by header stamps or by receive time.")
    time: str = setting("", text(), "Tables: the time column, if it is not found by its name. `none` ignores it.")
    time_unit: str = setting(
        "auto",
        choice("auto", "s", "ms", "us", "ns", "min", "h", "d"),
        "Tables: the time column's unit. `auto` reads it from the heading or the size of epoch times, else seconds.",
    )
    decimal: str = setting("auto", choice("auto", "point", "comma"), "Text tables: the decimal mark.")
    max_gap: float | None = setting(
        None, number(positive=True), "Seconds of silence after which an episode ends. By default a few periods."
    )
    glitches: str = setting(
        "drop", choice("drop", "keep"), "`keep` leaves outliers and resets in the data, where they are real."
    )
