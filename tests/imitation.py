"""What a GPU would do differently, imitated on the CPU. No test here has run on a GPU."""

from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary


def _ten_bits(value):
    if not isinstance(value, torch.Tensor) or value.dtype != torch.float32:
        return value
    return ((value.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _in_parts(mode, operation, arguments, options):
    """In inference mode, operations such as `matmul` arrive whole, and would go unseen."""
    composite = torch._C.DispatchKey.CompositeImplicitAutograd
    if not operation.has_kernel_for_dispatch_key(composite):
        return NotImplemented
    with mode:
        return operation._op_dk(composite, *arguments, **options or {})


class TF32(TorchDispatchMode):
    """Rounds the factors of products and convolutions, while CUDA's settings allow it."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if (result := _in_parts(self, operation, arguments, options)) is not NotImplemented:
            return result
        name, backends = operation.overloadpacket.__name__, torch.backends
        product = name in ("mm", "bmm", "addmm", "baddbmm")
        if product and backends.cuda.matmul.fp32_precision == "tf32":
            arguments = (*arguments[:-2], *map(_ten_bits, arguments[-2:]))
        if name == "convolution" and backends.cudnn.conv.fp32_precision == "tf32":
            arguments = (*map(_ten_bits, arguments[:2]), *arguments[2:])
        return operation(*arguments, **options or {})


class DeviceLog:
    """Logs each operation on tensors that would be on a device, if the `given` ones were.

    A tensor is on the device if it is computed from one that is, until `.cpu()` takes it off.
    """

    def __init__(self, *given):
        self.calls = []
        on_device = WeakTensorKeyDictionary(dict.fromkeys(given, True))
        calls = self.calls

        def tensors(values):
            return [one for one in tree_leaves(values) if isinstance(one, torch.Tensor)]

        class Operations(TorchDispatchMode):
            def __torch_dispatch__(self, operation, types, arguments=(), options=None):
                if (result := _in_parts(self, operation, arguments, options)) is not NotImplemented:
                    return result
                result = operation(*arguments, **options or {})
                if any(one in on_device for one in tensors((arguments, options))):
                    on_device.update(dict.fromkeys(tensors(result), True))
                    shapes = [(one.shape, one.dtype) for one in tensors((arguments, result))]
                    calls.append((str(operation).removeprefix("aten."), shapes))
                return result

        def taken_off(tensor):
            on_device.pop(copy := tensor.clone(), None)
            return copy

        class Moves(TorchFunctionMode):
            def __torch_function__(self, function, types, arguments=(), options=None):
                name, target = getattr(function, "__name__", ""), [*arguments[1:2], None][0]
                if name == "to" and isinstance(target, str) and target == "cpu":
                    arguments = (taken_off(arguments[0]), *arguments[1:])
                result = function(*arguments, **options or {})
                if name == "to" and isinstance(target, torch.Tensor) and target in on_device:
                    on_device[result := result.clone()] = True
                return result

        # An audit's hooks run with function modes switched off, so `Moves` would miss their calls.
        self._modes = Operations(), Moves(), mock.patch.object(torch.Tensor, "cpu", taken_off)

    def __enter__(self):
        for mode in self._modes:
            mode.__enter__()
        return self

    def __exit__(self, *error):
        for mode in reversed(self._modes):
            mode.__exit__(*error)
