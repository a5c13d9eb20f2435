"""A fit in words, as it prints."""

import math
from typing import TYPE_CHECKING

from torchlie.detection.result.series import SeriesGeometry

if TYPE_CHECKING:
    from torchlie.detection.result.fit import Fit

# Smaller p-values say nothing more.
_TINY = 1e-12
_LISTED = 8


def notes(fit: "Fit") -> tuple[str, ...]:
    if (geometry := fit._geometry) is None:
        return ()
    notes = []
    if geometry.dim < geometry.width and not isinstance(geometry, SeriesGeometry):
        notes.append(
            f"Fitted in the leading {geometry.dim} of {geometry.width} dimensions, which hold "
            f"{min(geometry.kept_share, 1):.1%} of the variance."
        )
    if marked := int(fit.outliers.sum()):
        notes.append(
            f"{marked} of {geometry.length} points are outliers, up to "
            f"{float(fit.distances.max()):.3g} from the orbit; the distances leave them out."
        )
    if (fit.symmetry_dim or 0) > geometry.group.dimension:
        advice = " Try 'auto', or transitive=False." if fit.verdict == "none" else ""
        notes.append(
            f"The symmetry algebra has dimension {fit.symmetry_dim}, larger than that of "
            f"{fit.group} ({geometry.group.dimension}).{advice if fit.transitive else ''}"
        )
    return tuple(notes)


def headline(fit: "Fit") -> str:
    kind = "orbit" if fit.transitive else "union of orbits"
    found = f"{fit.group} with representation {fit.representation}"
    return {
        "orbit": f"{kind.capitalize()} of {found}",
        "approximate": f"Approximate {kind} of {found}",
        "none": f"No {kind}",
    }[fit.verdict]


def _grades(fit: "Fit") -> str:
    chance = f"p = {fit.p_value:.2g}" if fit.p_value > _TINY else f"p < {_TINY:g}"
    explains = f"It explains {fit.explained:.1%} of the variance ({chance})"
    if fit.order and fit.coverage == 1:
        return f"{explains}, and the points sit on {fit.order} equally spaced places."
    return f"{explains}, and the points visit {fit.coverage:.0%} of it."


def period_text(fit: "Fit") -> str:
    periods = fit.period if isinstance(fit.period, tuple) else (fit.period,)
    return " by ".join(f"{one:.6g}" for one in periods if one)


def _shares(fit: "Fit") -> str:
    shares = [f"{frequency} ({share:.1%})" for frequency, share in fit.harmonics.items()]
    more = f" and {len(shares) - _LISTED} more" if len(shares) > _LISTED else ""
    of = f" of period {period_text(fit)}" if fit.period else ""
    return f"Harmonics{of}, with their shares: {', '.join(shares[:_LISTED])}{more}."


def summary(fit: "Fit") -> str:
    lines = [f"{headline(fit)}: {fit.reason.rstrip('.')}."]
    if fit._geometry is not None:
        if fit.verdict == "none":
            lines.append(f"Closest attempt: {fit.group} {fit.representation}.")
        lines.append(
            f"Hausdorff distance {fit.hausdorff:.3g} from the points to the orbit, "
            f"{fit.hausdorff_reverse:.3g} from the orbit to the points."
        )
    if fit.verdict != "none" and not math.isnan(fit.explained):
        lines.append(_grades(fit))
    if fit.harmonics and isinstance(fit._geometry, SeriesGeometry):
        lines.append(_shares(fit))
    if fit.periods[1:] and not isinstance(fit.period, tuple):
        lines.append(f"Periods, strongest first: {', '.join(f'{p:.6g}' for p in fit.periods)}.")
    if fit.transfer is not None:
        lines.append(f"One operator predicts {fit.transfer:.1%} of an unseen object's motion.")
    return "\n".join([*lines, *fit.notes])
