"""The forward passes behind EquivarianceLoss, and each layer's term."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlie._settings import own_settings
from torchlie.auditing.judge.domain import Domain
from torchlie.auditing.measure.precision import epsilon
from torchlie.auditing.trace.sites import Network
from torchlie.auditing.trace.trials import Trial
from torchlie.models.batches import InputBatch
from torchlie.models.modules import Layers, module_of, select
from torchlie.nn.penalty import squared_error
from torchlie.symmetry.groups.elements import IDENTITY, Element

# A shape's less likely reading is taken only if the squared error under it is this small.
_EVIDENT = 1e-3


def fixed_sites(network: Network, invariant: Layers) -> set[int]:
    """The sites of the layers that must stay as they are."""
    names = set() if invariant is None else set(select(network.modules, invariant))
    chosen = [output for output in network.outputs if module_of(output.call) in names]
    if missing := names - {module_of(output.call) for output in chosen}:
        raise ValueError(f"Expected `invariant` to be among `layers`, got {sorted(missing)}.")
    return {output.site for output in chosen}


def layer_terms(
    domain: Domain, batch: InputBatch, elements: list[Element], fixed: set[int]
) -> dict[str, Tensor]:
    """Each layer's squared error, averaged over `elements`."""
    subject, space = domain.subject, domain.subject.space
    raw, views = subject.runner.working_copy(batch), dict[Trial, InputBatch]()
    with own_settings(raw.inputs.device):
        trials = [Trial(element, smooth=not space.is_exact(element)) for element in elements]
        for trial in trials:
            if (base := trial._replace(element=IDENTITY)) not in views:
                views[base] = space.smoothed(raw) if trial.smooth else raw
            views[trial] = space.transform(views[base], trial)
    outputs = [output for output in subject.network.outputs if output.listed]
    sites = list({output.site: subject.sites[output.site] for output in outputs}.values())
    passes = domain.activations([(trial.element, view) for trial, view in views.items()], sites)
    seen, found = dict(zip(views, passes, strict=True)), dict[str, list[Tensor]]()

    for output, trial in ((output, trial) for output in outputs for trial in trials):
        site = subject.sites[output.site]
        pair = (seen[one].get(site.index) for one in (trial._replace(element=IDENTITY), trial))
        with own_settings(site.device):
            try:
                readings = domain.align(
                    raw, site, trial.element, next(pair), next(pair), site.index in fixed
                )
            except ValueError as lack:
                raise ValueError(
                    f"Expected the output of {output.name!r} to have one row for each input, and "
                    f"{lack}. Leave it out of `layers`."
                ) from None
            if errors := [squared_error(*one, epsilon(site.dtype)) for one in readings]:
                found.setdefault(output.name, []).append(_likeliest(errors))
    if not found:
        raise ValueError(
            "Expected a layer with at least two rows, in an order that follows the input's, but "
            f"none of {[output.name for output in outputs]} has."
        )
    return {name: torch.stack(terms).mean() for name, terms in found.items()}


def _likeliest(errors: Iterable[Tensor]) -> Tensor:
    """The error under a layer's first reading, unless another is evidently the right one."""
    best, *others = errors
    for other in others:
        best = torch.where((other < _EVIDENT) & (other < best), other, best)
    return best
