"""A report as one page, with no script and nothing to fetch, and as a notebook's output."""

import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torchlie import __version__
from torchlie._text import printable
from torchlie.report import text
from torchlie.report.findings import Findings, label
from torchlie.report.html import figures
from torchlie.report.html.view import Page


def render(report: Findings) -> str:
    """The whole page."""
    return _templates().get_template("page.html").render(page=Page(report), framed=False)


def render_for_notebook(report: Findings) -> str:
    """The finding and the table, which survive a notebook's sanitiser, then the page in a frame."""
    page = Page(report)
    whole = _templates().get_template("page.html").render(page=page, framed=True)
    template = _templates().get_template("notebook.html")
    return template.render(page=page, table=text.table(page.reading), whole=Markup.escape(whole))


def _finalize(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.4g}"
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__name__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_finalize,
    )
    environment.filters.update(
        number=text.number, share=text.share, label=label, printable=printable
    )
    environment.globals.update(
        figures=figures, legend=text.LEGEND, is_measured=math.isfinite, version=__version__
    )
    return environment
