"""Models for the command to import."""

import os
import sys

import torch
from torch import nn


def steerable():
    from examples.networks import SteerableCNN

    return SteerableCNN("C4", fields=(2, 2), strides=(1, 2), kernel=3)


def averaging():
    """Equivariant to quarter turns as it is built; other weights can break that."""
    model = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.AvgPool2d(3, 2, 1))
    nn.init.ones_(model[0].weight)
    return model


def deep():
    return nn.Sequential(nn.AvgPool2d(2), *(nn.Softsign() for _ in range(20)))


def talkative():
    print("from Python")
    os.write(1, b"from C\n")
    return averaging()


def crashing():
    raise KeyError("width")


def exiting():
    sys.exit(1)


def not_a_model():
    return 3


def moment(images, velocity):
    """How far the mass lies along the velocity, which turning both leaves alone."""
    axis, mass = torch.linspace(-1, 1, images.shape[-1]), images[:, 0]
    centre = torch.stack([(mass * axis).mean((1, 2)), (mass * -axis[:, None]).mean((1, 2))], 1)
    return {"value": (centre * velocity).sum(1), "centre": centre}


def moment_of(batch):
    return moment(batch["frames"], batch["wind"])


class NeedsMask(nn.Module):
    def forward(self, images, mask):
        return images * mask


def with_mask(model, images):
    return model(images, torch.ones(()))
