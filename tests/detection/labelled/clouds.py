"""Clouds that follow their labels, and clouds that only seem to."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal


def frame(rng, rows, width):
    return np.linalg.qr(rng.normal(size=(width, rows)))[0].T


def waves(rng, turns, frequencies, width, noise=0.0):
    """An orbit with planes of radius 1, for turns (N,) or (N, d) and frequencies (m,) or (m, d)."""
    turns = np.reshape(turns, (len(turns), -1))
    phases = 2 * np.pi * turns @ np.reshape(frequencies, (len(frequencies), -1)).T
    points = np.c_[np.cos(phases), np.sin(phases)] @ frame(rng, 2 * len(frequencies), width)
    return points + noise * rng.normal(size=points.shape) + rng.normal(size=width)


def wandering(rng, period, turns, jitter):
    """A phase, in turns, that goes astray by `jitter` in each of them."""
    return np.cumsum(1 / period + jitter / period**0.5 * rng.normal(size=int(period * turns)))


def under_background(rng, points, count):
    """With further points that fill a box around them, and which those are."""
    low, high = points.min(0), points.max(0)
    box = rng.uniform(low - (high - low) / 8, high + (high - low) / 8, (count, len(low)))
    return np.r_[points, box], np.arange(len(points) + count) >= len(points)


def _smoothed(rng, count, width):
    return ndimage.gaussian_filter1d(rng.normal(size=(count + 40, width)), 5, axis=0)[20:-20]


def _fading(rng, count, width):
    return signal.lfilter([1], [1, -0.8], rng.normal(size=(count + 40, width)), axis=0)[40:]


def _trend(rng, count, width):
    return np.linspace(0, 3, count)[:, None] * rng.normal(size=width) + rng.normal(
        size=(count, width)
    )


# Series with no cycle, whose neighbouring points depend on each other.
DRIFTS = {
    "trend": _trend,
    "random walk": lambda rng, count, width: rng.normal(size=(count, width)).cumsum(0),
    "smoothed noise": _smoothed,
    "fading memory": _fading,
}


def _windows(rng, count, width):
    return sliding_window_view(rng.normal(size=count + width - 1), width)


def _encoded(rng, count, width):
    return np.tanh(_windows(rng, count, width) @ rng.normal(size=(width, 32)) / width**0.5)


# Nor have these, in which every wave of one series draws a circle.
WINDOWS = {
    "windows of white noise": _windows,
    "windows of a fading memory": lambda rng, count, width: sliding_window_view(
        _fading(rng, count + width - 1, 1)[:, 0], width
    ),
    "every fourth window": lambda rng, count, width: _windows(rng, 4 * count, 4 * width)[::4],
    "windows through a random layer": _encoded,
}
