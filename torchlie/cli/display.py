"""Fits and reports in a terminal. Users' text goes in as `Text`, which is never markup."""

from collections import Counter
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchlie.cli.terminal import plain
from torchlie.detection import Fit
from torchlie.detection.result.words import period_text
from torchlie.report import text
from torchlie.report.queries import Reading
from torchlie.report.report import AuditReport

_VERDICT_STYLES = {"orbit": "green", "approximate": "yellow", "none": "red"}
# A log has no width: its lines are kept whole, so that they can be searched.
_UNLIMITED = 10_000
# What gives way first in a narrow terminal.
_DISPENSABLE = (
    *("frequencies", "type", "floor", "15°", "180°", "orbit fit", "hausdorff"),
    *("by 3", "border", "by 16", "by 8", "by 4"),
)


class _Console(Console):
    def __init__(self) -> None:
        super().__init__(highlight=False)
        if not self.is_terminal:
            self.width = _UNLIMITED

    def say(self, line: str, style: str = "") -> None:
        self.print(Text(plain(line), style))

    def on_broken_pipe(self) -> None:
        # Rich would exit with 1, which means that a requirement is not met.
        self.quiet = True
        raise BrokenPipeError


def _print_table(
    console: Console, header: Sequence[str], rows: Sequence[Sequence[str]], styles: Iterable[str]
) -> list[str]:
    """Print the columns that fit, and return their titles."""
    widths = {
        title: max(map(len, cells)) + 2 for title, *cells in zip(header, header, *rows, strict=True)
    }
    for title in _DISPENSABLE:
        if sum(widths.values()) - 2 > console.width:
            widths.pop(title, None)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in widths:
        table.add_column(Text(title), overflow="fold")
    for row, style in zip(rows, styles, strict=True):
        cells = (cell for title, cell in zip(header, row, strict=True) if title in widths)
        table.add_row(*(Text(plain(cell)) for cell in cells), style=style)
    console.print(table)
    return list(widths)


def show_fit(fit: Fit) -> None:
    console = _Console()
    for place, line in enumerate(str(fit).splitlines()):
        console.say(line, "" if place else f"bold {_VERDICT_STYLES[fit.verdict]}")
    if fit.candidates and fit.verdict != "none":
        rows = [
            [f"{rival.group} {rival.representation}", f"{rival.score:.2f}", f"{rival.distance:.3g}"]
            for rival in fit.candidates
        ]
        console.print()
        _print_table(console, ["runner-up", "behind by", "median distance"], rows, [""] * len(rows))


def show_fits(names: Sequence[str], fits: Sequence[Fit]) -> None:
    console, rows, reasons = _Console(), [], []
    for name, fit in zip(names, fits, strict=True):  # once, since they may be read from a folder
        found = "" if fit.verdict == "none" else f"{fit.group} {fit.representation}"
        distance = "" if fit.group is None else f"{fit.hausdorff:.3g}"
        grades = [f"{fit.explained:.1%}", f"{fit.p_value:.2g}", f"{fit.coverage:.0%}"]
        rows.append([name, fit.verdict, found, distance, *grades, period_text(fit)])
        if fit.verdict != "orbit" or fit.ambiguous:
            reasons.append(f"{name}: {fit.reason.removeprefix(name).lstrip(',: ')}")
    header = ["cloud", "verdict", "representation", "hausdorff", "explained", "p-value", "coverage"]
    if any(row[-1] for row in rows):
        header.append("period")
    verdicts = [row[1] for row in rows]
    styles = [_VERDICT_STYLES[verdict] for verdict in verdicts]
    _print_table(console, header, [row[: len(header)] for row in rows], styles)
    console.print()
    for reason in reasons:
        console.say(reason)
    totals = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).most_common())
    console.say(f"{len(fits)} clouds: {totals}", "bold")


def show_report(report: AuditReport, all_rows: bool) -> None:
    console, reading = _Console(), Reading(report)
    for place, paragraph in enumerate(report.finding.splitlines()):
        console.say(paragraph, "" if place else "bold")
        console.print()
    console.say(text.title(reading), "bold")
    console.print()
    header, rows, places = text.table(reading, fold=not all_rows)
    styles = [
        "bold red" if layer.at_fault else "yellow" if layer.cause else "" for layer in report.layers
    ]
    shown = _print_table(console, header, rows, ("dim" if p is None else styles[p] for p in places))
    console.print()
    for paragraph in text.legend(reading, shown):
        console.say(paragraph, "dim")
    if None in places:
        console.say(f"--all-rows shows all {len(report.layers)} rows.", "dim")
