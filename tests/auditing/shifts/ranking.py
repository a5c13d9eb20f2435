"""Acting on a ranking: blurring at a layer, and measuring the result with no torchlie."""

import random
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import nn

import torchlie
from tests.auditing.shifts.direct import blur


@contextmanager
def blurred(layer, mode):
    """The audit's remedy, for a module with a stride of 2. `mode` is how the blur pads."""
    stride, layer.stride = layer.stride, (1, 1)
    with layer.register_forward_hook(lambda _, __, maps: blur(maps, mode)):
        yield
    layer.stride = stride


@torch.no_grad()
def output_error(model, images):
    """How much a vector changes under shifts of 1 to 4 pixels, relative to its spread."""
    before = model(images)
    changes = [(model(images.roll((k, k), (2, 3))) - before).square().mean() for k in (1, 2, 3, 4)]
    return float((torch.stack(changes) / before.var(0, correction=0).mean()).sqrt().mean())


def ranked(faults):
    """In the finding's order."""
    return sorted(faults, key=lambda fault: -fault.added_error)


def random_cnn(seed):
    """Three stages that subsample in random ways, with circular padding."""
    choose = random.Random(seed).choice
    torch.manual_seed(seed)

    def conv(before, kernel, stride=1):
        layer = nn.Conv2d(before, 16, kernel, stride, kernel // 2, padding_mode="circular")
        nn.init.kaiming_normal_(layer.weight)
        return layer

    def pool(kind):
        layer = kind(3, 2)
        layer.register_forward_pre_hook(lambda _, given: F.pad(given[0], [1] * 4, "circular"))
        return layer

    layers = []
    for before in (3, 16, 16):
        down = choose([pool(nn.MaxPool2d), pool(nn.AvgPool2d), conv(16, 3, 2), conv(16, 1, 2)])
        layers += [conv(before, 3), nn.ReLU(), down]
    return nn.Sequential(*layers, conv(16, 3), nn.ReLU()).eval()


def act_on_ranking(seed, images):
    """The error of the last map as it is, with a blur at the first fault, and at the last."""
    model = random_cnn(seed)

    def measure():
        report = torchlie.audit(model, images, "shifts")
        return report.faults(), sum(report[-1].shift_error[k] for k in (1, 2, 3, 4)) / 4

    faults, error = measure()
    first, *_, last = ranked(faults)
    errors = [error]
    for fault in (first, last):
        with blurred(model.get_submodule(fault.layer), "circular"):
            errors.append(measure()[1])
    return errors
