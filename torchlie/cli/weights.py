"""Putting a state dict or a checkpoint into a model, wholly or not at all."""

from collections.abc import Iterable

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchlie._text import counted, listed
from torchlie.cli.readers.source import Source, quoted
from torchlie.cli.readers.tensors import read_state

# e2cnn keeps these in evaluation mode only, and works them out from its weights.
_DERIVED = ("filter", "expanded_bias", "matrix")
# Older checkpoints lack it, and it plays no part in evaluation.
_OPTIONAL = "num_batches_tracked"


def load_weights(model: nn.Module, source: Source, prefix: str | None = None) -> None:
    """Load the tensors under `prefix`: by default, the one prefix under which all are found."""
    saved = {_uncompiled(key): tensor for key, tensor in read_state(source).items()}
    if not saved:
        raise source.error("it holds no tensors.")
    # In training mode e2cnn drops its filters, so that stale ones cannot outlive the weights.
    model.train()
    own = model.state_dict(keep_vars=True)
    if not own:
        raise source.error(f"{type(model).__name__} has no weights to load.")
    names = {_uncompiled(key): key for key in own}
    if prefix is None:
        prefix, names = _find_prefix(source, saved, names)
    elif prefix and not prefix.endswith("."):
        prefix += "."

    given = {key.removeprefix(prefix): t for key, t in saved.items() if key.startswith(prefix)}
    state = {key: given[name] for name, key in names.items() if name in given}
    # Tied weights may be saved once.
    covered = {id(own[key]) for key in state}
    missing = [n for n, key in names.items() if id(own[key]) not in covered and _OPTIONAL not in n]
    extra = [n for n in given if n not in names and n.rpartition(".")[2] not in _DERIVED]
    problems = []
    if missing:
        problems.append(f"it lacks {_keys(prefix + name for name in missing)}")
        extra = extra if given else list(saved)
    if extra:
        problems.append(f"the model has no {_keys(extra)}")
    for key, tensor in state.items():
        if not problems and not is_lazy(own[key]) and tensor.shape != own[key].shape:
            shapes = f"{tuple(tensor.shape)}, and {tuple(own[key].shape)} in the model"
            problems.append(f"{key!r} has shape {shapes}")
    if problems:
        raise source.error(f"does not fit {type(model).__name__}: {'; '.join(problems)}.")

    model.load_state_dict(state, strict=False)
    under = f" from under {quoted(prefix)}" if prefix else ""
    others = [key for key in saved if not key.startswith(prefix)]
    rest = f", and left out {_keys(others)}" if others else ""
    source.note(f"loaded {counted(len(state), 'tensor')}{under}{rest}.")


def _uncompiled(key: str) -> str:
    return key.replace("_orig_mod.", "")


def _keys(keys: Iterable[str]) -> str:
    return listed(map(repr, keys))


def _find_prefix(
    source: Source, saved: dict[str, Tensor], names: dict[str, str]
) -> tuple[str, dict[str, str]]:
    """The prefix in the file, and the model's keys by their names under it.

    Lightning and DistributedDataParallel put a prefix before the keys, on either side.
    """
    for depth in range(min(name.count(".") for name in names) + 1):
        if len({tuple(name.split(".")[:depth]) for name in names}) > 1:
            break
        bare = {name.split(".", depth)[-1]: key for name, key in names.items()}
        first = next(iter(bare))
        prefixes = [key.removesuffix(first) for key in saved if f".{key}".endswith(f".{first}")]
        found = {prefix: sum(prefix + name in saved for name in bare) for prefix in prefixes}
        best = [prefix for prefix, count in found.items() if count == max(found.values())]
        if len(best) > 1 and "" not in best:
            raise source.error(
                f"it holds weights under {_keys(best)}. Choose with --weights-prefix."
            )
        if best:
            return min(best), bare
    return "", names
