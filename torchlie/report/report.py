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

from torchlie._extras import require
from torchlie._files import PICTURES, write_atomically, write_figure
from torchlie._text import printable
from torchlie.models.modules import spellings
from torchlie.report import conclusion, headline, storage, text
from torchlie.report.findings import Fault, Findings, LayerReport
from torchlie.report.plot import plot_errors
from torchlie.report.queries import Reading
from torchlie.symmetry.statement import SymmetryLike, as_symmetry

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class AuditReport(Findings):
    """What `torchlie.audit` found. Print it, loop over its layers, or look one up by name.

    Attributes:
        model: The model's class.
        inputs: How many inputs were used.
        input_shape: The shape of one.
        ambient: The group that the tested transformations come from.
        elements, exact: Those transformations, and the ones that need no interpolation.
        angles, exact_angles: The rotations of the plane among them.
        mirror_axis: The mirror that "D4" and the like are taken to include.
        group: The group that faults are judged against; None when each layer's declared one is.
        layers: In execution order.
        containers: Modules that only hand on a child's output, and so have no row of their own.
        outputs: The names under which the model's own outputs are found.
        all_faults: Faults against any element tested, in execution order.
        skipped: What was not measured, with the reason.
        unjudged: The model's outputs among that.
        fragile: The layers that pass only because their weights are as initialised.
        perturbed: Whether the weights were disturbed for the audit.
        problem: Why the inputs allow no verdict at all; else empty.
        size_needed: Where shifts leave a layer no interior, a size of input that would leave one.
        groups: The tested elements of each group whose name does not say which those are.
        notes: What to know of the inputs, such as one that did not move and perhaps should have.
        check: The result of `torchlie.check`, if the outputs have types; else None.

    Example:
        >>> import torch, torchlie
        >>> model = torch.nn.Sequential(torch.nn.AvgPool2d(3, 1), torch.nn.AvgPool2d(3, 2))
        >>> report = torchlie.audit(model, torch.randn(8, 1, 16, 16), "C4", angles=4, orbits=False)
        >>> report["0"].symmetry, report.first_break().name
        ('D4', '1')
    """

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

    def _reading(self, group: SymmetryLike | None = None) -> Reading:
        name = group if group is None or isinstance(group, str) else str(as_symmetry(group).group)
        return Reading(self, name)

    def first_break(self, group: SymmetryLike | None = None) -> LayerReport | None:
        """The first layer that is not equivariant to `group` (by default the expected), or None.

        A layer that cannot be judged is no break. When that is the only reason for None, there is
        a warning; `why_not` and `assert_equivariant` count it as a failure.

        Args:
            group: Any group that the audit tested whole, such as "C4" after an audit of "C8".

        Returns:
            The layer, which may only inherit from code before it; `faults` has the place itself.
        """
        reading = self._reading(group)
        if reading.first_break is None and (doubt := conclusion.reservation(reading)):
            warnings.warn(doubt, stacklevel=2)
        return reading.first_break

    def faults(self, group: SymmetryLike | None = None) -> list[Fault]:
        """The places that break a group themselves, and do not just inherit the damage.

        Args:
            group: By default the expected one.

        Returns:
            The faults, in execution order.
        """
        return self._reading(group).faults

    def why_not(self, group: SymmetryLike | None = None) -> str:
        """Why the model is not shown to be equivariant.

        Args:
            group: By default the expected one.

        Returns:
            The faults, or why it cannot tell, in words. Empty if the model passes.
        """
        return "\n".join(map(printable, conclusion.why_not(self._reading(group))))

    @property
    def finding(self) -> str:
        """The conclusion in words, one paragraph on each line. The first is on the output."""
        return "\n".join(map(printable, headline.finding(self._reading())))

    def to_text(self, *, fold: bool = True) -> str:
        """What `print` shows: the finding, then a table of the layers.

        Args:
            fold: Whether a long table shows runs of layers that say nothing new as one row.

        Returns:
            The text.
        """
        return text.printout(self._reading(), fold)

    def __str__(self) -> str:
        return self.to_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return import_module("torchlie.report.html").render_for_notebook(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values.

        Returns:
            Strict JSON, with the attribute names as keys and None for NaN.
        """
        return {**storage.to_dict(self), "finding": self.finding}

    def to_records(self) -> list[dict[str, Any]]:
        """The measurements as rows of plain values, for a table or a CSV file.

        Returns:
            A dict for each layer and transformation, with the keys "layer", "kind", "element",
            "expected", "status", "error", "symmetry" and "at_fault". The first and third identify
            a row, so that the reports of two checkpoints can be joined on them.
        """
        reading = self._reading()
        return [
            {
                "layer": layer.name,
                "kind": layer.kind,
                "element": element.key,
                "expected": element in reading.wanted(layer),
                "status": outcome.status,
                "error": outcome.error,
                "symmetry": layer.symmetry,
                "at_fault": layer.at_fault,
            }
            for layer in self.layers
            for element, outcome in layer.outcomes.items()
        ]

    def to_dataframe(self) -> Any:
        """The rows of `to_records` as a table. It needs pandas.

        Returns:
            A pandas DataFrame with a row for each layer and transformation.
        """
        return require("pandas", "all").DataFrame(self.to_records())

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "AuditReport":
        """Undo `to_dict`.

        Args:
            data: What it returned, in this release or an earlier one.

        Returns:
            The report.
        """
        return storage.from_dict(data, cls)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "AuditReport":
        """Read a report back.

        Args:
            path: A .json file that `save`, the command line or the callback wrote.

        Returns:
            The report.
        """
        try:
            return cls.from_dict(json.loads(Path(path).read_text(encoding="utf-8")))
        except ValueError as error:
            raise ValueError(f"Cannot read {path} as an audit report: {error}") from error

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report to a file.

        Args:
            path: A name ending in .html, .json or .txt, or for the plot .png, .pdf or .svg.

        Returns:
            The path.
        """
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
        """Draw the error by layer and transformation. It needs the `plot` extra.

        Args:
            axes: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure.
        """
        return plot_errors(self._reading(), axes)
