"""The result of a detection over many clouds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, overload

from torchlie._extras import require
from torchlie.detection.result.fit import Fit
from torchlie.detection.result.storage import FIELDS

_SHOWN = 20
# Later releases add their columns at the end.
_RELEASED = FIELDS.index("period")
_COLUMNS = [*FIELDS[:_RELEASED], "dim", *FIELDS[_RELEASED:], "harmonics"]


class Fits(Sequence[Fit]):
    """One Fit for each cloud, in the order given."""

    def __init__(self, fits: Iterable[Fit]) -> None:
        self._fits = tuple(fits)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: int | slice) -> "Fit | Fits":
        return Fits(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def to_records(self) -> list[dict[str, Any]]:
        """One flat row for each cloud, as csv.DictWriter and most table libraries take them."""
        return [{name: getattr(fit, name) for name in _COLUMNS} for fit in self]

    def to_dataframe(self) -> Any:
        """The same as a pandas DataFrame."""
        return require("pandas", "all").DataFrame(self.to_records(), columns=_COLUMNS)

    def __repr__(self) -> str:
        rows = [("cloud", "verdict", "group", "representation", "hausdorff", "reason")]
        for index, fit in enumerate(self._fits[:_SHOWN]):
            found = (fit.group, str(fit.representation)) if fit.verdict != "none" else ("", "")
            distance = "" if fit.group is None else f"{fit.hausdorff:.3g}"
            reason = "" if fit.verdict == "orbit" else fit.reason
            rows.append((str(index), fit.verdict, found[0] or "", found[1], distance, reason))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if len(self) > _SHOWN:
            lines.append(f"... and {len(self) - _SHOWN} more")
        verdicts = Counter(fit.verdict for fit in self).most_common()
        totals = ", ".join(f"{count} {verdict}" for verdict, count in verdicts)
        return "\n".join([*lines, f"{len(self)} clouds" + (f": {totals}" if totals else "")])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
