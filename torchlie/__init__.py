"""Equivariance audits of networks, and symmetry detection in point clouds.

Names load on first use, so that importing the package, and `torchlie --help`, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchlie.auditing.api import assert_equivariant as assert_equivariant
    from torchlie.auditing.api import audit as audit
    from torchlie.checking.api import check as check
    from torchlie.checking.discovery.api import discover as discover
    from torchlie.checking.discovery.result import Discovery as Discovery
    from torchlie.checking.result import CheckResult as CheckResult
    from torchlie.checking.symmetrizing.module import symmetrize as symmetrize
    from torchlie.detection import Fit as Fit
    from torchlie.detection import detect as detect
    from torchlie.detection import detect_batch as detect_batch
    from torchlie.models.recorder import record_activations as record_activations
    from torchlie.repairing.api import Repair as Repair
    from torchlie.repairing.api import repair as repair
    from torchlie.report.findings import Fault as Fault
    from torchlie.report.findings import LayerReport as LayerReport
    from torchlie.report.report import AuditReport as AuditReport
    from torchlie.symmetry import Symmetry as Symmetry

__version__ = "0.1.0"

_HOMES = {
    "check": "checking.api",
    "CheckResult": "checking.result",
    "Fit": "detection",
    "detect": "detection",
    "detect_batch": "detection",
    "AuditReport": "report.report",
    "Fault": "report.findings",
    "LayerReport": "report.findings",
    "assert_equivariant": "auditing.api",
    "audit": "auditing.api",
    "record_activations": "models.recorder",
    "Repair": "repairing.api",
    "repair": "repairing.api",
    "Symmetry": "symmetry",
    "discover": "checking.discovery.api",
    "Discovery": "checking.discovery.result",
    "symmetrize": "checking.symmetrizing.module",
}
_SUBMODULES = ("analysis", "lightning", "metrics", "nn", "symmetry")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchlie.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"torchlie.{name}")
    raise AttributeError(f"module 'torchlie' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES, "__version__"])
