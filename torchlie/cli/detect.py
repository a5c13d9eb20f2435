"""torchlie detect. Heavy imports wait for their use, so that help and errors come at once."""

import json
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchlie._files import PICTURES, write_atomically, write_figure
from torchlie.cli import terminal
from torchlie.cli.options import (
    PATH,
    check_outputs,
    json_option,
    list_option,
    numbers,
    output_option,
)
from torchlie.cli.readers.source import BadInput, Source
from torchlie.cli.status import BAD_INPUT, DONE

if TYPE_CHECKING:
    from torchlie.cli.readers.points import Cloud

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _separator(_context: Any, _option: Any, value: str | None) -> str | None:
    found = _SEPARATORS.get(value or "", value)
    if found is not None and (len(found) != 1 or found in '"\r\n'):
        raise click.BadParameter(f"expected one character, tab or space, got {value!r}.")
    return found


@click.command(short_help="Find the symmetry of point clouds.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
@list_option(
    "-g",
    "--group",
    metavar="GROUP",
    help="'SO(2)', 'T^2', 'SO(3)', 'SU(2)', 'SO(2)xSU(2)', or several. [default: auto]",
)
@list_option(
    "--labels",
    metavar="COLUMN",
    help="Where each point belongs: a column, an array or a file. Several make a torus, unless "
    "they are directions x,y,z or quaternions x,y,z,w.",
)
@click.option(
    "--period", callback=numbers, metavar="N", help="The labels' period. By default it is found."
)
@click.option(
    "--period-range", callback=numbers, metavar="LOW,HIGH", help="Look for the period only there."
)
@click.option(
    "--objects", metavar="COLUMN", help="Which rows show one thing: a column, an array or a file."
)
@click.option("--independent", is_flag=True, help="The rows are no drift and no recording.")
@click.option(
    "--harmonics",
    type=click.Choice(["significant", "all"]),
    default="significant",
    help="Which to keep, with labels.",
)
@click.option(
    "--background", default=0.0, metavar="SHARE", help="This share may be off the orbit, as 0.5."
)
@click.option("--dim", type=int, metavar="N", help="Keep this many principal components.")
@click.option("--neighbors", type=int, metavar="N", help="Neighbourhood size for tangents.")
@click.option("--max-weight", type=int, metavar="N", help="Largest weight to consider.")
@click.option("--transitive/--no-transitive", default=True, help="One orbit, or a union of them.")
@click.option("--refine/--no-refine", default=True, help="--no-refine is the paper's algorithm.")
@click.option("--seed", default=0, metavar="N", help="For subsampling and random starts.")
@click.option("--key", "keys", multiple=True, metavar="NAME", help="Array to read; '*' for all.")
@list_option("--columns", help="Exactly these columns, by name or from 1: x,y,z or 2-5.")
@list_option("--drop", help="Columns to leave out.")
@click.option("--separator", callback=_separator, metavar="CHAR", help="A character, tab or space.")
@click.option(
    "--decimal", type=click.Choice(list(_DECIMALS)), metavar="point|comma", help="The decimal mark."
)
@click.option("--header/--no-header", default=None, help="Whether the table names its columns.")
@click.option(
    "--out", type=PATH, metavar="FOLDER", help="Keep a batch's fits there; run it again to go on."
)
@json_option
@output_option("Save as .json, or one cloud's plot as .png, .pdf or .svg.")
def detect(
    files: tuple[Path, ...],
    group: tuple[str, ...],
    period: tuple[float, ...],
    keys: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    outputs: tuple[Path, ...],
    **search: Any,
) -> int:
    """Find the orbit of a compact Lie group that a point cloud lies on.

    FILE has one row for each point: a text table, which may be gzipped; Parquet or Arrow; or .npy,
    .npz, .pt, .safetensors or .mat. Several files, or an array (clouds, points, coordinates), make
    a batch. A table's layout is found out, and any column that is left out is named on stderr.

    \b
    Examples:
      torchlie detect points.csv
      torchlie detect embeddings.parquet --labels token --period 59
      torchlie detect runs/*.npy --group 'SO(2)' --json
    """
    from torchlie.cli.readers.columns import TableOptions
    from torchlie.cli.readers.points import Cloud, read_clouds

    check_outputs(outputs, (".json", *PICTURES), files)
    search["decimal"] = _DECIMALS.get(search["decimal"])
    table = TableOptions(**{one.name: search.pop(one.name) for one in fields(TableOptions)})
    search["group"] = group[0] if len(group) == 1 else list(group) or "auto"
    search["period"] = period[0] if len(period) == 1 else period or None
    search["period_range"] = search["period_range"] or None
    stated = {
        "--period": period,
        "--period-range": search["period_range"],
        "--objects": table.objects,
        "--independent": search["independent"],
        "--harmonics": search["harmonics"] == "all",
    }
    if not table.labels and (flag := next((flag for flag, given in stated.items() if given), None)):
        raise BadInput(f"{flag} goes with labels: name them with --labels.")
    clouds: list[Cloud] = []
    for path in files:
        source = Source(path)
        try:
            found = read_clouds(source, table, keys)
        except BadInput as error:
            if len(files) == 1:
                raise
            # In a batch a bad file keeps its place, and the others go on.
            clouds.append(Cloud(str(path), problem=str(error)))
            continue
        terminal.show_notes(source)
        clouds += found
    if len(clouds) == 1 and not clouds[0].stacked and out is None:
        return _detect_one(clouds[0], search, as_json, outputs)
    return _detect_many(clouds, search, out, as_json, outputs)


def _detect_one(
    cloud: "Cloud", search: dict[str, Any], as_json: bool, outputs: tuple[Path, ...]
) -> int:
    if cloud.problem:
        raise BadInput(cloud.problem)

    from torchlie import detection
    from torchlie.cli.display import show_fit

    try:
        fit = detection.detect(cloud.points, labels=cloud.labels, objects=cloud.objects, **search)
    except (ValueError, TypeError) as error:
        raise BadInput(f"{cloud.name}: {error}") from error
    if as_json:
        terminal.print_json(fit.to_dict())
    else:
        show_fit(fit)
    for path in outputs:
        if path.suffix.lower() == ".json":
            fit.save(path)
        elif fit.group is None:
            terminal.note(f"did not write {path}: nothing was fitted.")
            continue
        else:
            write_figure(path, fit.plot())
        terminal.note(f"wrote {path}")
    return DONE


def _with_labels_checked(cloud: "Cloud", search: dict[str, Any]) -> "Cloud":
    """In a batch, bad labels are bad input, and not just a reason for "none"."""
    from torchlie.detection.labelled.labels import read_labels
    from torchlie.detection.request.options import read_options

    try:
        if not (cloud.problem or cloud.labels is None or cloud.points is None):
            given = cloud.labels, cloud.objects, len(cloud.points), search["period"]
            read_labels(*given, read_options(search["group"]))
    except ValueError as error:
        return replace(cloud, problem=f"{cloud.name}: {error}")
    return cloud


def _detect_many(
    clouds: list["Cloud"],
    search: dict[str, Any],
    out: Path | None,
    as_json: bool,
    outputs: tuple[Path, ...],
) -> int:
    if pictures := [path for path in outputs if path.suffix.lower() in PICTURES]:
        raise BadInput(f"Cannot write {pictures[0]}: a plot shows one cloud, and this is a batch.")
    clouds = [_with_labels_checked(cloud, search) for cloud in clouds]
    problems = [cloud.problem for cloud in clouds if cloud.problem]
    for problem in problems:
        terminal.error(problem)

    from torchlie.cli.display import show_fits
    from torchlie.detection import detect_batch
    from torchlie.detection.result.fit import Fit, no_fit

    # In a folder, a bad file keeps its place as an error.
    given = [cloud for cloud in clouds if out or not cloud.problem]
    points = [BadInput(cloud.problem) if cloud.problem else cloud.points for cloud in given]
    for key in ("labels", "objects"):
        if any(getattr(cloud, key) is not None for cloud in given):
            search[key] = [getattr(cloud, key) for cloud in given]
    try:
        fits: Sequence[Fit] = detect_batch(points, out=out, **search) if given else []
    except (ValueError, TypeError) as error:
        raise BadInput(str(error)) from error
    if out is None:
        fitted = iter(fits)
        fits = [no_fit(cloud.problem) if cloud.problem else next(fitted) for cloud in clouds]
    names = [cloud.name for cloud in clouds]

    records = []
    if as_json or outputs:
        records = [{"source": n, **fit.to_dict()} for n, fit in zip(names, fits, strict=True)]
    if as_json:
        terminal.print_json(records)
    else:
        show_fits(names, fits)
    for path in outputs:
        write_atomically(path, json.dumps(records, allow_nan=False) + "\n")
        terminal.note(f"wrote {path}")
    return BAD_INPUT if problems else DONE
