"""geoopt, without the dozens of warnings that torch.jit.script gives as it is imported."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*torch.jit.script")
    import geoopt

__all__ = ["geoopt"]
