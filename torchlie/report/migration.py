"""Reports of format 1, which was keyed by angle and had no reason codes."""

from typing import Any

from torchlie.report import findings

# Format 1 gave reasons in these words only.
_REASONS = {
    "It holds NaN": findings.NOT_FINITE,
    "It is constant": findings.CONSTANT,
    "It is not computed": findings.IRREGULAR,
    "It is not deterministic": findings.RANDOM,
    "It inherits": findings.INHERITED,
    "Its error is too large to pass": findings.NEAR_ROUNDING,
}


def from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """The same report in format 2."""
    reasons = _REASONS | {fault["cause"]: fault["kind"] for fault in old["all_faults"]}

    def layer(one: dict[str, Any]) -> dict[str, Any]:
        interior, border = _keyed(one["interior_error"]), _keyed(one["border_error"])
        errors = _keyed(one["error"], one["mirror_error"])
        outcomes = {
            k: {
                "status": s,
                "error": errors[k],
                "interior": interior.get(k),
                "border": border.get(k),
            }
            for k, s in _keyed(one["status"], one["mirror_status"]).items()
        }
        found = (code for words, code in reasons.items() if one["cause"].startswith(words))
        reason = findings.INPUTS if old["problem"] else next(found, "")
        return one | {"outcomes": outcomes, "reason": reason}

    mirrors = old["layers"][0]["mirror_status"]
    return old | {
        "ambient": "O(2)",
        "elements": list(_keyed(dict.fromkeys(old["angles"]), mirrors)),
        "exact": list(_keyed(dict.fromkeys(old["exact_angles"]), mirrors)),
        "layers": list(map(layer, old["layers"])),
        "containers": list(map(layer, old["containers"])),
        "all_faults": [
            one | {"breaks": _keyed(one["error"], one["mirror_error"])} for one in old["all_faults"]
        ],
    }


def _keyed(by_angle: dict[Any, Any], by_axis: dict[Any, Any] | None = None) -> dict[str, Any]:
    mirrors = {f"mirror {axis}": value for axis, value in (by_axis or {}).items()}
    return {f"rotation {angle}": value for angle, value in by_angle.items()} | mirrors
