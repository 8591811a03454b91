"""A part of a report, and its two forms: lines in a terminal, and a self-contained HTML page."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jinja2 import Environment, PackageLoader, StrictUndefined

from kb_deepc import __version__
from kb_deepc.reports.terminal import show


@dataclass
class Section:
    """Sentences, then a table, then code, then pictures as (description, data URL). Each may be absent."""

    title: str
    lines: Sequence[str] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    code: str = ""
    pictures: list[tuple[str, str]] = field(default_factory=list)

    def show(self) -> None:
        """Print all but the pictures."""
        show(self.title)
        for line in (*self.lines, *self.code.splitlines()):
            show("  " + line)
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for row in table:
            show("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
        show("")


def page(title: str, headline: str, mood: str, sections: Sequence[Section]) -> str:
    """Return the HTML, in which all text is escaped. `mood` colours the headline: `yes`, `marginal` or `no`."""
    templates = Environment(loader=PackageLoader("kb_deepc.reports"), autoescape=True, undefined=StrictUndefined)
    html = templates.get_template("page.html").render(
        title=title, headline=headline, mood=mood, sections=sections, version=__version__
    )
    return html.encode(errors="replace").decode()  # a file's name need not be valid Unicode
