"""Metrics, figures and files, for any logger or none."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from torchlie._extras import require
from torchlie.lightning.compat import is_a

# The characters that Lightning drops from a key on its way to MLflow.
_NOT_IN_MLFLOW = re.compile("[^a-zA-Z0-9_/. -]")


def hold(trainer: Any, metrics: Mapping[str, float]) -> None:
    """Put metrics where ModelCheckpoint and EarlyStopping look, without logging them."""
    trainer.callback_metrics.update({key: torch.tensor(value) for key, value in metrics.items()})


def log_now(trainer: Any, metrics: Mapping[str, float]) -> None:
    """Log between steps, where `LightningModule.log` would drop all but every 50th."""
    hold(trainer, metrics)
    _log_directly(trainer, metrics, list(metrics), logged_step(trainer))


def log_with_epoch(trainer: Any, module: Any, metrics: Mapping[str, float], step: int) -> None:
    """Log along with the module's own metrics, as an epoch or a validation pass ends."""
    renamed = {key for logger in trainer.loggers for key in _new_keys(logger, metrics)}
    for key, value in metrics.items():
        # All ranks have one value; the maximum keeps it exact, and Lightning from warning.
        logged = False if key in renamed else None
        module.log(key, value, logger=logged, sync_dist=True, reduce_fx="max", batch_size=1)
    hold(trainer, metrics)
    _log_directly(trainer, metrics, [key for key in metrics if key in renamed], step)


def _log_directly(trainer: Any, metrics: Mapping[str, float], keys: list[str], step: int) -> None:
    for logger in trainer.loggers if keys else ():
        names = _new_keys(logger, metrics)
        values = {names.get(key, key): metrics[key] for key in keys}
        logger.log_metrics({**values, "epoch": trainer.current_epoch}, step=step)


def _new_keys(logger: Any, keys: Iterable[str]) -> dict[str, str]:
    """New names for the keys that this logger would confuse or refuse. Only MLflow has any.

    It would confuse act#2 with act2. Its file store makes a file of each key, so that there is no
    room for a/b/c beside a/b.
    """
    if not is_a(logger, "MLFlowLogger"):
        return {}
    uri = logger._tracking_uri or "file:"
    has_files = uri.startswith("file:") or not ("://" in uri or uri == "databricks")
    stripped = {key: _NOT_IN_MLFLOW.sub("", key) for key in keys}
    uses, renamed = Counter(stripped.values()), {}
    for key, short in stripped.items():
        is_lost = short != key and (uses[short] > 1 or short.endswith("/"))
        name = _NOT_IN_MLFLOW.sub("_", key) if is_lost else short
        for slash in re.finditer("/", name if has_files else ""):
            if uses[parent := name[: slash.start()]]:
                name = f"{parent}_{name[slash.end() :]}"
        if name != short:
            while uses[name]:
                name += "_"
            renamed[key], uses[name] = name, 1
    return renamed


def run_folder(trainer: Any) -> str:
    """Where this run's files go. Every rank must call it."""
    shared, logger = str(trainer.log_dir or trainer.default_root_dir), trainer.logger
    if logger is None or is_a(logger, "TensorBoardLogger", "CSVLogger") or logger.version is None:
        return shared
    # Other loggers give all runs one folder. This is where ModelCheckpoint keeps each run apart.
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    return "/".join(filter(None, (shared.rstrip("/"), str(logger.name or ""), version)))


def logged_step(trainer: Any) -> int:
    """The step that Lightning logs at. `global_step` runs ahead with several optimisers."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def log_figure(trainer: Any, tag: str, draw: Callable[[], Any], step: int) -> None:
    """Give a figure to each TensorBoard logger. It is drawn only if there is one."""
    boards = [one.experiment for one in trainer.loggers if is_a(one, "TensorBoardLogger")]
    if not boards:
        return
    try:
        figure = draw()
    except ImportError as error:
        warnings.warn(f"TensorBoard gets no figure. {error}", stacklevel=2)
        return
    for board in boards:
        board.add_figure(tag, figure, step, close=False)
        board.flush()


def save_in(folder: str, name: str, save: Callable[[Path], Any]) -> None:
    """Call `save(path)` for a file in a local or remote folder. A failure does not end the run."""
    try:
        system, root = require("fsspec.core", "lightning").url_to_fs(folder)
        path = f"{root}/{name}"
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
        if "file" in system.protocol:
            save(Path(path))
            return
        with TemporaryDirectory() as scratch:
            local = Path(scratch, Path(name).name)
            save(local)
            system.put_file(str(local), path)
    except (OSError, ImportError) as error:
        warnings.warn(f"Could not save {name} in {folder}: {error}", stacklevel=2)
