"""How much error rounding alone can leave."""

import torch
from torch import Tensor

_TF32_EPSILON = 2.0**-10

# Rounding error relative to an activation's size, in units of its precision's epsilon. Single
# precision accumulates it over thousands of terms; lower precisions accumulate in float32, and
# round once for each layer.
_SINGLE_ULPS, _HALF_ULPS = 100, 2
# A model in float64 is seldom better than this: e2cnn builds its bases in float32.
_DOUBLE_ROUNDING = 5e-7


def _uses_tf32(device: torch.device) -> bool:
    backends = torch.backends
    backend = backends.cudnn if device.type == "cuda" else backends.mkldnn
    matmul = backends.cuda.matmul if device.type == "cuda" else getattr(backend, "matmul", None)
    if hasattr(backend, "conv"):  # torch 2.9 and later
        settings = (backend.conv.fp32_precision, getattr(matmul, "fp32_precision", ""))
        return any(setting in ("tf32", "bf16") for setting in settings)
    convolutions = device.type == "cuda" and backends.cudnn.allow_tf32
    return convolutions or torch.get_float32_matmul_precision() != "highest"


def epsilon(dtype: torch.dtype, device: torch.device) -> float:
    """The relative spacing of the numbers that operations on such tensors work with."""
    if dtype in (torch.float32, torch.complex64) and _uses_tf32(device):
        return _TF32_EPSILON
    return torch.finfo(dtype).eps


def jitter(inputs: Tensor, spacing: float) -> Tensor:
    """The inputs with a tiny change that stirs up the rounding errors of this `epsilon`.

    Above half precision it is many units, so that it also trips any coarser rounding inside.
    """
    if not inputs.is_floating_point():
        return inputs
    size = spacing if spacing >= _TF32_EPSILON else rounding_error(spacing) / 6
    chosen = torch.randint(2, inputs.shape[1:], generator=torch.Generator().manual_seed(0))
    # Toward zero only, so that no value leaves the range that the model is defined on.
    return inputs * (1 - size * chosen.to(inputs))


def rounding_error(spacing: float) -> float:
    """The most error, relative to an activation's size, to put down to this `epsilon`."""
    if spacing >= _TF32_EPSILON:
        return _HALF_ULPS * spacing
    return max(_SINGLE_ULPS * spacing, _DOUBLE_ROUNDING)
