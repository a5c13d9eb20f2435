"""The result of an audit."""

import json
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlie._files import PICTURES, write_atomically, write_figure
from torchlie.models.modules import spellings
from torchlie.report import conclusion, headline, queries, storage, text
from torchlie.report.findings import Fault, Findings, LayerReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class AuditReport(Findings):
    """What `torchlie.audit` found. Print it; `Findings` lists its attributes."""

    def __getitem__(self, name: str | int) -> LayerReport:
        """A layer by its name or its place. A container gives the output that it hands on."""
        if isinstance(name, int):
            return self.layers[name]
        known = {layer.name: layer for layer in (*self.containers, *self.layers)}
        for spelling in spellings(name):
            if spelling in known:
                return known[spelling]
            if spelling in self.skipped:
                raise KeyError(f"{name!r} was skipped: it {self.skipped[spelling]}.")
        close = get_close_matches(name, known) or list(known)[:5]
        raise KeyError(f"No layer {name!r} in this report; it has {', '.join(map(repr, close))}.")

    def __contains__(self, name: object) -> bool:
        known = {layer.name for layer in (*self.containers, *self.layers)}
        return isinstance(name, str) and not known.isdisjoint(spellings(name))

    def __iter__(self) -> Iterator[LayerReport]:
        return iter(self.layers)

    def __len__(self) -> int:
        return len(self.layers)

    def first_break(self, group: str | None = None) -> LayerReport | None:
        """The first layer that is not equivariant to `group` (by default the expected), or None.

        A layer that cannot be judged is no break. When that is the only reason for None, there is
        a warning; `why_not` and `assert_equivariant` count it as a failure.
        """
        found = queries.first_break(self, group)
        if found is None and (doubt := conclusion.reservation(self, group)):
            warnings.warn(doubt, stacklevel=2)
        return found

    def faults(self, group: str | None = None) -> list[Fault]:
        """Every place that breaks `group` (by default the expected one) itself, in order."""
        return queries.faults(self, group)

    def why_not(self, group: str | None = None) -> str:
        """Why the model is not shown to be equivariant to `group`, in words; empty if it is."""
        return conclusion.why_not(self, group)

    @property
    def finding(self) -> str:
        """The conclusion in words, one paragraph on each line. The first is on the output."""
        return "\n".join(headline.finding(self))

    def to_text(self, *, fold: bool = True) -> str:
        """What `print` shows: the finding, then a table of the layers.

        Args:
            fold: Whether a long table shows runs of layers that say nothing new as one row.
        """
        return text.printout(self, fold)

    def __str__(self) -> str:
        return self.to_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return import_module("torchlie.report.html").render_for_notebook(self)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, with the attribute names as keys and None for NaN."""
        return {**storage.to_dict(self), "finding": self.finding}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "AuditReport":
        """The report that `to_dict` was called on."""
        return storage.from_dict(data, cls)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "AuditReport":
        """Read a report that was saved as JSON."""
        try:
            return cls.from_dict(json.loads(Path(path).read_text(encoding="utf-8")))
        except ValueError as error:
            raise ValueError(f"Cannot read {path} as an audit report: {error}") from error

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as .html, .json, .txt, or its plot as .png, .pdf or .svg."""
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            content = json.dumps(self.to_dict(), allow_nan=False) + "\n"
        elif suffix in (".html", ".htm"):
            content = import_module("torchlie.report.html").render(self)
        elif suffix == ".txt":
            content = self.to_text(fold=False) + "\n"
        elif suffix in PICTURES:
            return write_figure(path, self.plot())
        else:
            raise ValueError(
                f"Expected a name ending in .html, .json, .txt, {', '.join(PICTURES)}, "
                f"got {os.fspath(path)!r}."
            )
        return write_atomically(path, content)

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the error by layer and transformation, on matplotlib `axes` or a new figure."""
        from torchlie.report.plot import plot_errors

        return plot_errors(self, axes)
