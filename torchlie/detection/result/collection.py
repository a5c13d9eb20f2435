"""The result of a detection over many clouds."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, overload

from torchlie._extras import require
from torchlie.detection.result.fit import Fit

_SHOWN = 20
# Later releases add their columns at the end.
_COLUMNS = [
    "group", "representation", "verdict", "reason", "hausdorff", "hausdorff_reverse", "ambiguous",
    "dim", "period", "explained", "p_value", "coverage", "order", "harmonics", "periods",
    "transfer", "score",
]  # fmt: skip


class Fits(Sequence[Fit]):
    """What `detect_batch` returns: one `Fit` for each cloud, in the order given.

    Index it, slice it, or print it as a table.

    Args:
        fits: the fits to hold.

    Example:
        >>> import torch, torchlie
        >>> t = torch.arange(100) * torch.pi / 50
        >>> circle = torch.stack([t.cos(), t.sin()], 1)
        >>> fits = torchlie.detect_batch([circle, torch.ones(100, 2)])
        >>> [fit.verdict for fit in fits]
        ['orbit', 'none']
    """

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
        """One flat row for each cloud, as csv.DictWriter and most table libraries take them.

        Returns:
            A dictionary for each fit, with its verdict, group, representation and figures.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> circle = torch.stack([t.cos(), t.sin()], 1)
            >>> fits = torchlie.detect_batch([circle, torch.ones(100, 2)])
            >>> [row["group"] for row in fits.to_records()]
            ['SO(2)', None]
        """
        return [{name: getattr(fit, name) for name in _COLUMNS} for fit in self]

    def to_dataframe(self) -> Any:
        """The rows of `to_records` as a table. It needs pandas.

        Returns:
            A pandas DataFrame with a row for each cloud.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> circle = torch.stack([t.cos(), t.sin()], 1)
            >>> fits = torchlie.detect_batch([circle, torch.ones(100, 2)])
            >>> fits.to_dataframe()["verdict"].tolist()
            ['orbit', 'none']
        """
        return require("pandas", "all").DataFrame(self.to_records(), columns=_COLUMNS)

    def __repr__(self) -> str:
        rows = [("cloud", "verdict", "group", "representation", "hausdorff", "reason")]
        for index, fit in enumerate(self[:_SHOWN]):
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
