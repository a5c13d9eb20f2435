"""The result of a detection."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchlie._files import write_atomically
from torchlie.detection.judge.rivals import Candidate
from torchlie.detection.judge.rules import VERDICTS
from torchlie.detection.request.options import whole_number
from torchlie.detection.result import storage, symmetry, words
from torchlie.detection.result.geometry import Geometry, full_precision
from torchlie.detection.result.plot import plot_fit
from torchlie.detection.result.series import SeriesGeometry
from torchlie.groups import Representation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Fit:
    """The closest orbit to a cloud, and whether to believe it. Read `verdict` first.

    Distances are in normalised space: whitened, with mean squared norm 1. Methods take and give
    the user's own coordinates, and return tensors on the device of the fitted points. They raise
    `ValueError` if `group` is None, since there is then no orbit to use.

    Attributes:
        verdict: "orbit" if the points cover an orbit up to noise; "approximate" for a loop, a
            finite cycle, a part of an orbit or a fit with some doubt; otherwise "none".
        reason: why, in words. Under "none" it says what to try next.
        group: such as "SO(2)", "T^2" or "SU(2)". Under "none" it is the closest attempt at a group
            that was named, or None.
        representation: the weights for SO(2), a row of weights for each circle of a torus, or the
            dimensions of the irreps for SO(3) and SU(2).
        explained: the share of the variance that the orbit explains, at points held out of the fit.
        p_value: against shuffled labels; without labels, against a cloud with no hole.
        coverage: the share of the orbit that the points visit.
        harmonics: for SO(2) and tori, the share of the variance by frequency, strongest first.
        order: q if the points sit on q equally spaced places of a circle, or else None.
        period: that of the labels, in their unit; None without labels.
        periods: all that were found and are no harmonics of each other, strongest first.
        transfer: with `objects`, the share of an unseen object's motion that `act` predicts.
        hausdorff: the largest distance from a point to the orbit, leaving out the outliers.
        hausdorff_reverse: the largest distance found from the orbit to the points.
        ambiguous: whether another representation fits as well. It is the first of `candidates`.

    Example:
        >>> import torch, torchlie
        >>> t = torch.arange(100) * torch.pi / 50
        >>> points = torch.stack([2 * t.cos(), 2 * t.sin(), (3 * t).cos(), (3 * t).sin()], 1)
        >>> fit = torchlie.detect(points)
        >>> fit.verdict, fit.representation, fit.order
        ('orbit', (1, 3), 100)
        >>> {frequency: round(share, 2) for frequency, share in fit.harmonics.items()}
        {1: 0.8, 3: 0.2}
    """

    group: str | None
    representation: Representation | None
    verdict: str
    reason: str
    hausdorff: float
    hausdorff_reverse: float
    ambiguous: bool
    _source: Geometry | storage.Packed | None = field(repr=False)
    _runners_up: Callable[[], tuple[Candidate, ...]] = field(repr=False)
    # The graded answer. A fit that was saved in format 1 has none: its numbers are NaN.
    period: float | tuple[float, ...] | None = None
    harmonics: dict[Any, float] = field(default_factory=dict)
    explained: float = 0.0
    p_value: float = 1.0
    coverage: float = 0.0
    order: int | None = None
    periods: tuple[float, ...] = ()
    transfer: float | None = None
    # From 0 to 1: how near the cloud came to a better verdict, if the search knows.
    _closeness: float | None = field(default=None, repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)

    @property
    def score(self) -> float:
        """Higher is more like an orbit: up to 1 under "none", 2 if "approximate", and else 3."""
        closeness = self.explained * self.coverage if self._closeness is None else self._closeness
        return VERDICTS.index(self.verdict) + (min(closeness, 1.0) if closeness > 0 else 0.0)

    @cached_property
    @full_precision
    def _geometry(self) -> Geometry | None:
        source = self._source
        return storage.unpack(*source) if isinstance(source, storage.Packed) else source

    @property
    def _fitted(self) -> Geometry:
        if self._geometry is None:
            raise ValueError(f"Nothing was fitted: {self.reason}")
        return self._geometry

    @property
    def _device(self) -> torch.device:
        if isinstance(self._source, Geometry):
            return self._source._device
        return self._source.device if self._source else torch.device("cpu")

    @cached_property
    def candidates(self) -> tuple[Candidate, ...]:
        """The runners-up, best first."""
        return self._runners_up()

    @property
    def transitive(self) -> bool:
        """False for a union of orbits."""
        return self._geometry is None or self._geometry.transitive

    @property
    def dim(self) -> int | None:
        """n, the dimension of normalised space."""
        if isinstance(self._source, storage.Packed):
            return sum(self._source.state["sizes"])
        return None if self._source is None else self._source.dim

    @property
    def orbit_dim(self) -> int | None:
        """Less than the group's dimension if the orbit's points have an axis of symmetry."""
        return None if self._geometry is None else self._geometry.orbit_dim

    @cached_property
    @full_precision
    def generators(self) -> Tensor:
        """Skew matrices (d, n, n): circles of period 2π first, then su(2) with [A₁, A₂] = A₃."""
        if self._geometry is None:
            return torch.empty(0, 0, 0)
        frame = self._geometry.frame
        turned = frame.T @ self._geometry.orbit.action.generators[0] @ frame
        return (turned - turned.mT) / 2

    @property
    def base_point(self) -> Tensor:
        """The orbit point whose coordinates are zero."""
        return self._fitted.from_canonical(self._fitted.orbit.base[0])

    @property
    def centre(self) -> Tensor:
        """(D,): the point that no element moves."""
        return self._fitted.operator.centre.to(self._fitted.own.dtype)

    @property
    def distances(self) -> Tensor:
        """(N,): from each point to the orbit; for a union, from each point's orbit to the cloud."""
        return self._fitted.own.distances[0, : self._fitted.length]

    @property
    def outliers(self) -> Tensor:
        """(N,) booleans: the points that the fit ignored. None is marked under "none"."""
        return self._fitted.own.outliers[0, : self._fitted.length]

    @cached_property
    @full_precision
    def spectrum(self) -> Tensor:
        """The lowest eigenvalues of Λ on skew matrices, in [0, 1]; small for a symmetry."""
        return symmetry.data_spectrum(self._fitted, self.verdict != "none")

    @cached_property
    @full_precision
    def symmetry_dim(self) -> int | None:
        """The dimension of the cloud's whole symmetry algebra, or None if it does not show."""
        if self._geometry is None:
            return None
        if self.transitive and self.verdict != "none":
            return symmetry.orbit_symmetry(self._geometry)
        if isinstance(self._geometry, SeriesGeometry):  # which sees the cloud through its waves
            return None
        return symmetry.clear_kernel(self.spectrum) or None

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What else a reader should know: aliases, dropped dimensions, outliers and the like."""
        return (*self._notes, *words.notes(self))

    @full_precision
    def normalize(self, points: Any) -> Tensor:
        """Map points into normalised space, where `generators` act.

        Args:
            points: (..., D), in the coordinates of the fitted cloud.

        Returns:
            A tensor (..., n). Points of the orbit have norm 1.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> round(fit.normalize([2.0, 0.0]).norm().item(), 3)
            1.0
        """
        geometry = self._fitted
        return geometry.to_canonical(geometry.read(points, geometry.width)) @ geometry.frame

    @full_precision
    def denormalize(self, points: Any) -> Tensor:
        """Undo `normalize`.

        Args:
            points: (..., n), in normalised space.

        Returns:
            A tensor (..., D), in the coordinates of the fitted cloud.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> torch.allclose(fit.denormalize(fit.normalize(points)), points, atol=1e-4)
            True
        """
        geometry = self._fitted
        normal = geometry.read(points, geometry.dim).to(geometry.frame.dtype)
        return geometry.from_canonical(normal @ geometry.frame.T)

    @full_precision
    def coordinates(self, points: Any) -> Tensor:
        """Each point's place on the orbit: `act(coordinates, base_point)` is its projection.

        Where elements other than the identity fix the base point, several answers are right and
        one of them is returned. A union of orbits has no coordinates.

        Args:
            points: (..., D), in the coordinates of the fitted cloud.

        Returns:
            Group elements (..., d): angles in [0, 2π), then a rotation vector for SU(2). A tensor
            of points passes on its dtype and its gradients.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> east, west = fit.coordinates([[2.0, 0.0], [-2.0, 0.0]])
            >>> round((east - west).abs().item(), 2)
            3.14
        """
        geometry = self._fitted
        elements = geometry.track(geometry.read(points, geometry.width, graph=True))
        if geometry.group.spin and all(size % 4 for size in geometry.blocks[0]):
            # q and −q act alike here, and the one with a positive real part turns by at most π.
            angles, turns = elements[..., :-4], elements[..., -4:]
            elements = torch.cat([angles, torch.where(turns[..., :1] < 0, -turns, turns)], -1)
        return self._as_given(geometry.group.log(elements), points)

    @full_precision
    def project(self, points: Any) -> Tensor:
        """The nearest orbit point to each point, as normalised space measures it.

        Args:
            points: (..., D), in the coordinates of the fitted cloud.

        Returns:
            A tensor of the same shape.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> [round(x, 2) for x in fit.project([1.5, 2.0]).tolist()]
            [1.2, 1.6]
        """
        geometry = self._fitted
        elements = geometry.locate(geometry.read(points, geometry.width))
        return geometry.from_canonical(geometry.move(elements, geometry.orbit.base[0]))

    @full_precision
    def act(self, coordinates: Any, points: Any) -> Tensor:
        """Move points by group elements. What lies outside the fitted subspace stays as it is.

        After a fit with `objects`, one operator moves any object, also one that it has not seen.

        Args:
            coordinates: group elements (..., d), as `coordinates` gives them. For SO(2), angles
                (...) in radians will do, and for SO(3) a SciPy `Rotation`.
            points: (..., D). Their leading dimensions broadcast with those of `coordinates`.

        Returns:
            The moved points (..., D). A tensor of points passes on its dtype, and gradients reach
            both arguments, so this can steer a model from inside a hook.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> [round(x, 2) for x in fit.act(torch.pi, [1.2, 1.6]).tolist()]
            [-1.2, -1.6]
        """
        geometry = self._fitted
        given = geometry.read(points, geometry.width, graph=True)
        motion = geometry.operator.motion(self._elements(coordinates), geometry.encode(given))
        return self._as_given(given + motion, points)

    @full_precision
    def matrix(self, coordinates: Any) -> Tensor:
        """The matrix M, in your own coordinates, for which `act` gives centre + M · (x − centre).

        If some harmonic of a loop has no plane of its own, no matrix moves the whole loop. `act`
        then also uses the nearest point of the loop, and M is its linear part.

        Args:
            coordinates: group elements (..., d), as for `act`.

        Returns:
            Matrices (..., D, D).

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), t.sin()], 1)
            >>> fit = torchlie.detect(points, labels=t, period=2 * torch.pi)
            >>> [round(x, 2) + 0 for x in fit.matrix(torch.pi / 2).flatten().tolist()]
            [0.0, -2.0, 0.5, 0.0]
        """
        return self._fitted.operator.matrix(self._elements(coordinates)).to(self._fitted.own.dtype)

    def _elements(self, coordinates: Any) -> Tensor:
        size = self._fitted.group.dimension
        if hasattr(coordinates, "as_rotvec"):
            coordinates = coordinates.as_rotvec()
        if size == 1 and np.shape(coordinates)[-1:] != (1,):
            is_tensor = isinstance(coordinates, Tensor)
            coordinates = (coordinates if is_tensor else np.asarray(coordinates))[..., None]
        return self._fitted.read(coordinates, size, "coordinates", graph=True)

    def _as_given(self, result: Tensor, points: Any) -> Tensor:
        """In a floating tensor's own dtype, and on its device if that is not the CPU."""
        if not (isinstance(points, Tensor) and points.is_floating_point()):
            return result.to(self._fitted.own.dtype)
        return result.to(points.dtype).to(result.device if points.is_cpu else points.device)

    @full_precision
    def sample(self, count: int, seed: int | None = None) -> Tensor:
        """Draw points uniformly from the orbit; for a union, from the orbits of the data.

        Args:
            count: how many.
            seed: for the draw. By default torch's global random state is used.

        Returns:
            A tensor (count, D).

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> [round(radius, 2) for radius in fit.sample(3, seed=0).norm(dim=1).tolist()]
            [2.0, 2.0, 2.0]
        """
        return self._fitted.from_canonical(self._fitted.draw(whole_number("count", count, 1), seed))

    @full_precision
    def wasserstein(self, samples: int = 2000, seed: int = 0) -> float:
        """The distance W₂ from the points to the orbit's uniform measure, in normalised space.

        Up to 2048 distinct points count, outliers included.

        Args:
            samples: how many points to draw from the orbit.
            seed: for the draw.

        Returns:
            The distance. Finite samples keep it above zero even on an exact orbit.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> fit.wasserstein(samples=500) < 0.2
            True
        """
        import ot  # Slow to import, and seldom needed.

        drawn = self._fitted.draw(whole_number("samples", samples, 1), seed)
        # POT runs on the CPU in float64, returns 0 for NaN, and by default stops early.
        costs = ot.dist(*(part.cpu().double().numpy() for part in (self._fitted.sample, drawn)))
        if not math.isfinite(costs.sum()):
            raise ValueError("Expected a finite orbit for the Wasserstein distance, got NaN.")
        cost, log = ot.emd2([], [], costs, numItermax=10**9, log=True)
        if log["warning"] is not None:
            raise RuntimeError(f"Optimal transport did not converge: {log['warning']}")
        return max(float(cost), 0.0) ** 0.5

    @full_precision
    def plot(self) -> "Figure":
        """Draw the cloud with its orbit, coloured by label or angle, and the evidence for it.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> type(fit.plot()).__name__
            'Figure'
        """
        return plot_fit(self, self._fitted, f"{words.headline(self)}: {self.reason}")

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON values. `save` adds what is needed to move points.

        Returns:
            A dictionary by attribute, in which tuples and tensors are lists, and NaN is None.

        Example:
            >>> import torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> fit.to_dict()["representation"]
            [1]
        """
        fitted = self._geometry is not None
        summary = {
            "format": storage.FORMAT,
            "format_version": storage.VERSION,
            **{name: getattr(self, name) for name in storage.FIELDS},
            **{name: getattr(self, name) for name in ("score", "transitive", "dim", "orbit_dim")},
            "harmonics": list(self.harmonics.items()),
            "symmetry_dim": self.symmetry_dim,
            "notes": self.notes,
            "candidates": [asdict(candidate) for candidate in self.candidates],
            "outliers": self.outliers.nonzero()[:, 0] if fitted else [],
            "generators": self.generators,
        }
        return storage.to_json(summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit as JSON, with up to 2048 of the points.

        Args:
            path: the file. One that exists is replaced only once the new one is complete.

        Example:
            >>> import tempfile, torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
            ...     torchlie.Fit.load(f"{folder}/fit.json").verdict
            'orbit'
        """
        further = {"remarks": self._notes, "geometry": storage.pack(self._source)}
        state = self.to_dict() | storage.to_json(further)
        write_atomically(path, json.dumps(state, allow_nan=False))

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: torch.device | str = "cpu") -> "Fit":
        """Read a fit that `save` wrote. No code in the file is run.

        Args:
            path: the file.
            device: where the fit's tensors go.

        Returns:
            The fit, with all its attributes and methods.

        Example:
            >>> import tempfile, torch, torchlie
            >>> t = torch.arange(100) * torch.pi / 50
            >>> points = torch.stack([2 * t.cos(), 2 * t.sin()], 1)
            >>> fit = torchlie.detect(points)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
            ...     loaded = torchlie.Fit.load(f"{folder}/fit.json")
            >>> loaded.group, loaded.representation
            ('SO(2)', (1,))
        """
        return storage.read(path, lambda state: cls._from_state(state, torch.device(device)))

    def _state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in storage.FIELDS}
        candidates = [asdict(candidate) for candidate in self.candidates]
        state["harmonics"] = list(self.harmonics.items())
        state |= {"score": self.score, "remarks": self._notes}
        return state | {"candidates": candidates, "geometry": storage.pack(self._source)}

    @classmethod
    def _from_state(cls, state: dict[str, Any], device: torch.device) -> "Fit":
        fields, candidates = storage.unpack_summary(state)
        geometry = None if state["geometry"] is None else storage.unpack(state["geometry"], device)
        return cls(**fields, _source=geometry, _runners_up=partial(tuple, candidates))

    def __str__(self) -> str:
        return words.summary(self)

    def _repr_html_(self) -> str:
        first, *rest = map(escape, str(self).splitlines())
        return f"<p><strong>{first}</strong></p>" + "".join(f"<p>{line}</p>" for line in rest)


def no_fit(reason: str) -> Fit:
    return Fit(None, None, "none", reason, math.nan, math.nan, False, None, tuple)
