"""Watching a layer's embeddings for an orbit."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlie._processes import Processes
from torchlie.auditing.trace.sites import standardise
from torchlie.detection import Fit, detect_batch
from torchlie.detection.labelled.labels import as_array
from torchlie.detection.request.options import whole_number
from torchlie.lightning import output
from torchlie.lightning.periodic import PeriodicCallback
from torchlie.lightning.probe import fingerprint
from torchlie.models.batches import InputBatch
from torchlie.models.calling import Runner
from torchlie.models.modules import module_of, named_layers, select
from torchlie.models.preserve import leave_no_trace
from torchlie.models.pytrees import find_tensors
from torchlie.models.recorder import record_activations

_VERDICTS = ("none", "approximate", "orbit")
_LOGGED = ("hausdorff", "hausdorff_reverse", "explained", "p_value", "coverage", "score")
# Harmonics with less than this share of the variance come and go without a line in the log.
_NEWS = 0.05


class OrbitDetection(PeriodicCallback):
    """Runs `detect` on one layer's outputs, one point for each input, and logs "orbit/formed".

    It also writes a line to Lightning's log when the verdict or the orbit changes.

    Args:
        layer: A name as in `named_modules()`; "pool#2" for a second call, "" for the output.
        group: As for `detect`. A group that is named always gets a distance to log.
        labels: As for `detect`, one for each of `images`. Or where to find them in a batch: an
            index, a key, or a function of the batch.
        objects: As for `detect`, and given as `labels` are. "orbit/transfer" is then logged too.
        images: The inputs, which need not be images. By default from the validation data.
        probe_size: The most inputs to use. By default 256, or all of `images`.
        batch_size: The most inputs in one forward pass.
        every_n_epochs, every_n_steps, name, forward: As for `EquivarianceAudit`.
        period, dim, neighbors, max_weight, transitive, refine, objective, seed: As for `detect`.
        period_range, independent, harmonics, background: As for `detect`.
        max_memory, progress, distributed: Accepted as by `detect_batch`, and without effect.

    Attributes:
        fit: The latest `Fit`, on every rank; None before the first.

    Example:
        >>> import lightning, torch
        >>> from torchlie.lightning import OrbitDetection
        >>> class Model(lightning.LightningModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.project = torch.nn.Linear(2, 8)
        ...
        ...     def forward(self, inputs):
        ...         return self.project(inputs)
        ...
        ...     def validation_step(self, batch): ...
        >>> watch = OrbitDetection("project", "SO(2)")
        >>> trainer = lightning.Trainer(callbacks=watch, logger=False, enable_progress_bar=False)
        >>> circle = torch.nn.functional.normalize(torch.randn(200, 2))
        >>> data = torch.utils.data.DataLoader(circle, batch_size=50)
        >>> [metrics] = trainer.validate(Model(), data, verbose=False)
        >>> metrics["orbit/formed"], watch.fit.representation
        (1.0, (1,))
    """

    _default_name = "orbit"
    _default_probe_size = 256
    _fewest_inputs = 8

    def __init__(
        self,
        layer: str,
        group: str | Sequence[str] = "auto",
        *,
        labels: Any = None,
        period: float | Sequence[float | None] | None = None,
        period_range: tuple[float, float] | None = None,
        objects: Any = None,
        independent: bool = False,
        harmonics: str = "significant",
        background: float = 0.0,
        images: Any = None,
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        probe_size: int | None = None,
        name: str | None = None,
        forward: Callable[..., Any] | None = None,
        batch_size: int = 64,
        dim: int | None = None,
        neighbors: int | None = None,
        max_weight: int | None = None,
        transitive: bool = True,
        refine: bool = True,
        objective: str | None = None,
        seed: int = 0,
        max_memory: int = 1 << 30,
        progress: bool = False,
        distributed: bool = False,
    ) -> None:
        if isinstance(images, np.ndarray):
            images = torch.from_numpy(images.copy())
        # A probe holds rows, so single token ids go in as rows of one.
        self._scalars = isinstance(images, Tensor) and images.ndim == 1
        images = images[:, None] if self._scalars else images
        given = {"labels": labels, "objects": objects}
        given = {key: value for key, value in given.items() if value is not None}
        # The ways to the labels and objects that a batch holds. The others are known now.
        self._finders: dict[str, Callable[[Any], Any]] = {
            key: value if callable(value) else itemgetter(value)
            for key, value in given.items()
            if isinstance(value, int | str) or callable(value)
        }
        schedule = every_n_epochs, every_n_steps
        super().__init__(images, probe_size, *schedule, name, forward, whole=bool(self._finders))
        if not isinstance(layer, str):
            raise TypeError(f"Expected `layer` to be a layer's name, got {type(layer).__name__}.")
        self.layer, self.group = layer, group
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._options: dict[str, Any] = {
            "period": period, "dim": dim, "neighbors": neighbors, "max_weight": max_weight,
            "transitive": transitive, "refine": refine, "objective": objective, "seed": seed,
            "max_memory": max_memory, "progress": False,
            "period_range": period_range, "independent": independent, "harmonics": harmonics,
            "background": background,
        }  # fmt: skip
        # This checks the options now, not an epoch later.
        empty: dict[str, Any] = dict.fromkeys(given, ())
        detect_batch([], group, **empty, **self._options)
        known = (key for key in given if key not in self._finders)
        self._known: dict[str, Any] = {
            k: _of_probe(k, given[k], images)[:probe_size] for k in known
        }
        if self._known and not self._finders:
            # A cloud with no variance is refused only after its labels are read.
            blank = torch.zeros(1, len(self._known["labels"]), 2)
            detect_batch(blank, group, **self._known, **self._options)

    def _forget(self) -> None:
        super()._forget()
        self.fit: Fit | None = None

    def _begin(self, trainer: Any, module: nn.Module) -> None:
        super()._begin(trainer, module)
        self._call(module)

    def _call(self, module: nn.Module) -> str:
        """The layer's call, as `record_activations` names it."""
        names = select(named_layers(module), module_of(self.layer))
        if len(names) > 1:
            raise ValueError(f"Expected {self.layer!r} to name one layer, got {names}.")
        return names[0] + self.layer.removeprefix(module_of(self.layer))

    def _measure(
        self, module: nn.Module, share: InputBatch, processes: Processes
    ) -> dict[str, float]:
        with processes.failing_together(), leave_no_trace(module):
            starts = range(0, len(share), self._batch_size)
            chunks = [share.take(slice(start, start + self._batch_size)) for start in starts]
            own = [self._embed(module, chunk) for chunk in chunks]
            found = {key: self._found_in(share, key) for key in self._finders if len(share)}
        gathered = processes.gather((own, found))
        points = torch.cat([part for parts, _ in gathered for part in parts])
        known = self._known | {
            key: np.concatenate([part[key] for _, part in gathered if part])
            for key in self._finders
        }
        # As a batch of one, a constant or diverged cloud gets the verdict "none", not an error.
        with torch.inference_mode(False):
            self.fit = fit = detect_batch([points], self.group, **known, **self._options)[0]
        metrics = {
            "formed": float(fit.verdict == "orbit"),
            "verdict": float(_VERDICTS.index(fit.verdict)),
        }
        metrics |= {name: getattr(fit, name) for name in _LOGGED}
        if "objects" in known:
            metrics["transfer"] = fit.transfer or 0.0
        return metrics | self._harmonics(fit) if known else metrics

    def _harmonics(self, fit: Fit) -> dict[str, float]:
        # One that has faded goes on at 0, so that its curve does not just end.
        metrics = {key: 0.0 for key in self._metrics if key.startswith("harmonics/")}
        for frequency, share in fit.harmonics.items():
            metrics[f"harmonics/{'_'.join(map(str, np.atleast_1d(frequency)))}"] = share
        metrics["harmonics"] = float(len(fit.harmonics))
        if self._options["period"] is None and not isinstance(fit.period, tuple):
            metrics["period"] = fit.period or math.nan
        return metrics

    def _found_in(self, share: InputBatch, key: str) -> np.ndarray:
        """The labels or the objects of these inputs."""
        try:
            values = as_array(self._finders[key](share.item))
        except LookupError as error:
            raise ValueError(f"Expected to find the {key} in a batch, got {error!r}.") from error
        if values.shape[:1] != (len(share),):
            one = "a label" if key == "labels" else "an object"
            raise ValueError(
                f"Expected a tensor with {one} for each of {len(share)} inputs, got shape "
                f"{values.shape}."
            )
        return values

    def _embed(self, module: nn.Module, batch: InputBatch) -> Tensor:
        """(inputs, features), on the CPU."""
        call, runner = self._call(module), Runner(module, self._forward, batch)
        if not batch.inputs.is_floating_point():  # token ids, say
            runner.dtype = batch.inputs.dtype

        def forward() -> Any:
            with record_activations(module, module_of(call)) as activations:
                inputs = batch.inputs[:, 0] if self._scalars else batch.inputs
                result = runner(runner.place(replace(batch, inputs=inputs)))
            return activations.get(call) if call else result

        found = next(find_tensors(runner.first_accepted(forward)), None)
        if found is None or found.tensor.shape[:1] != (len(batch),):
            got = "no tensor" if found is None else f"shape {tuple(found.tensor.shape)}"
            raise ValueError(
                f"Expected the forward pass to call {self.layer!r}, with one row for each of "
                f"{len(batch)} inputs, got {got}."
            )
        points = standardise(found.tensor, 0).reshape(len(batch), -1).cpu()
        return points.to(torch.promote_types(points.dtype, torch.float32))

    def _respond(self, trainer: Any) -> None:
        assert self.fit is not None
        fit = self.fit
        found = fit.representation
        if self._known or self._finders:
            found = tuple(sorted(k for k, share in fit.harmonics.items() if share >= _NEWS))
        status = "" if fit.verdict == "none" else f"{fit.verdict} {fit.group} {found}"
        if trainer.is_global_zero and (status != self._status if self._fitting else status):
            # The logger of the Trainer's own package, which is set up to show such lines.
            package = next(b for b in type(trainer).__mro__[::-1] if b.__name__ == "Trainer")
            when = f"epoch {trainer.current_epoch}, step {trainer.global_step}"
            line = f"{self.name}: `{self.layer or '(model)'}` at {when}. {fit}"
            logging.getLogger(package.__module__).info(line.partition("\n")[0])
        if self._fitting:
            self._status = status

    def _publish(self, trainer: Any, final: bool) -> None:
        if self.fit is None:
            return
        if not final:
            output.save_in(self._folder, f"{self.name}.json", self.fit.save)
        elif self.fit.group is not None:
            output.log_figure(trainer, f"{self.name}/fit", self.fit.plot, self._logged_step)


def _of_probe(key: str, given: Any, images: Any) -> np.ndarray:
    """The probe keeps the first of inputs that are equal."""
    if not isinstance(images, Tensor):
        raise ValueError(
            f"Expected `images` as one tensor, for `{key}` to go with row by row. To take {key} "
            "from a loader's batches, give their index or key, or a function of the batch."
        )
    values = as_array(given)
    if values.shape[:1] != images.shape[:1]:
        raise ValueError(
            f"Expected one {key[:-1]} for each of {len(images)} inputs, got shape {values.shape}."
        )
    first = {fingerprint(row): place for place, row in reversed(list(enumerate(images)))}
    return values[sorted(first.values())]
