"""Imitations of recorded data with a known angle, and clouds with no loop. No torchlie here."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tests import orbits

TURN = 2 * np.pi


def angle_error(found, truth):
    """The mean error in degrees, after the best turn and reflection."""
    errors = []
    for sign in (1, -1):
        apart = np.exp(1j * (sign * np.ravel(found) - truth))
        errors.append(np.abs(np.angle(apart / apart.mean())).mean())
    return np.degrees(min(errors))


def multiplier_error(found, tokens, order):
    """The same for tokens of a finite cycle, whose angles are known up to a multiplier."""
    multipliers = (k for k in range(1, order // 2 + 1) if np.gcd(k, order) == 1)
    return min(angle_error(found, TURN * k * tokens / order) for k in multipliers)


def torus_error(found, truth):
    """The same for two angles, known up to a change of basis of the torus."""
    rows = [(a, b) for a in (0, 1, 2) for b in (-2, -1, 0, 1, 2) if (a, b) > (0, 0)]
    return max(min(angle_error(np.asarray(found) @ row, t) for row in rows) for t in truth.T)


def turntable(rng, count=72):
    """Pictures of a flat or a round body, whose two sides may be much alike."""
    parts = rng.uniform(-1, 1, (60, 3)) * [0.8, rng.uniform(0.15, 0.8), rng.uniform(0.3, 0.8)]
    shades = rng.uniform(0.2, 1, 60)
    if rng.random() < 0.6:
        parts[30:] = parts[:30] * [-1, -1, 1] + rng.uniform(0.005, 0.05) * rng.normal(size=(30, 3))
        shades[30:] = shades[:30] * rng.uniform(0.8, 1.2, 30)
    angles = np.arange(count) * TURN / count
    turned = (parts[:, 0] + 1j * parts[:, 1]) * np.exp(1j * angles[:, None])
    pixels, blur = np.linspace(-1.2, 1.2, 32), rng.uniform(0.04, 0.12)
    columns = np.exp(-((turned.real[..., None] - pixels) ** 2) / (2 * blur**2))
    rows = np.exp(-((parts[:, 2, None] - pixels) ** 2) / (2 * blur**2))
    lit = shades / (1 + np.exp(-4 * turned.imag))
    pictures = np.tanh(np.einsum("np,npx,py->nxy", lit, columns, rows)).reshape(count, -1)
    return pictures + 0.01 * rng.normal(size=pictures.shape), angles


def tuned_cells(rng, count=None):
    """Square roots of the smoothed spike counts of cells that each prefer one direction."""
    count, cells = count or rng.choice([500, 1000, 3000]), rng.integers(14, 50)
    angles = np.cumsum(0.12 * rng.normal(size=3 * count))
    favourite = rng.uniform(0, TURN)
    angles = angles - rng.uniform(0, 0.4) * np.sin(angles - favourite)
    preferred = (np.arange(cells) + 2 * rng.normal(size=cells)) * TURN / cells
    tuning = np.exp(rng.uniform(2, 6, cells) * (np.cos(angles[:, None] - preferred) - 1))
    gain = np.exp(gaussian_filter1d(rng.normal(size=3 * count), 5))[:, None]
    counts = rng.poisson(gain * (0.05 + rng.lognormal(1, 0.8, cells) * tuning))
    return np.sqrt(gaussian_filter1d(counts.astype(float), 1, axis=0))[::3], angles[::3]


def clock_genes(rng, count=48):
    """Two days of a few rhythmic genes, with a half-day harmonic and noise."""
    genes, angles = rng.integers(8, 25), np.arange(count) * 2 * TURN / count
    waves = np.cos(angles[:, None] - rng.uniform(0, TURN, genes))
    waves += 0.2 * np.cos(2 * angles[:, None] - rng.uniform(0, TURN, genes))
    noise = rng.uniform(0.2, 0.45) * rng.normal(size=waves.shape)
    return (waves + noise) * rng.lognormal(0, 0.4, genes), angles


def seasons(rng, count=365):
    """A year of daily curves: a very flat loop, with slow wiggles and rounding."""
    angles, hours = np.arange(count) * TURN / count, np.arange(24) * TURN / 24
    shapes = np.stack([np.ones(24), *(np.cos(k * hours + rng.uniform(0, TURN)) for k in (1, 2, 3))])
    lags = rng.uniform(0.2, 0.8, 3) * rng.choice([-1, 1], 3)
    loads = np.cos(angles[:, None] + np.r_[0, lags]) * [10, 2.5, 0.6, 0.2]
    wiggles = gaussian_filter1d(rng.normal(size=(count, 4)), 4, axis=0, mode="wrap")
    return ((loads + wiggles * [1.2, 0.4, 0.2, 0.1]) @ shapes).round(1), angles


def noisy_ring(rng, count=None):
    """A circle with uneven sampling, in noise."""
    angles = rng.vonmises(0, rng.uniform(0, 1), count or rng.choice([100, 300, 1000]))
    ring = orbits.torus_points([1], angles[:, None])
    return orbits.embedded(ring, rng, rng.choice([2, 10, 100]), rng.uniform(0.1, 0.22)), angles


def van_der_pol(count=1000, delays=20, lag=0.1, mu=1.0):
    """Delay coordinates of the limit cycle, and the time as an angle."""
    from scipy.integrate import solve_ivp

    def flow(_, state):
        return state[1], mu * (1 - state[0] ** 2) * state[1] - state[0]

    exact = {"method": "DOP853", "dense_output": True, "rtol": 1e-10, "atol": 1e-12}
    run = solve_ivp(flow, (0, 150), (2, 0), events=lambda _, state: state[0], **exact)
    times, period = np.linspace(60, 120, count), run.t_events[0][-1] - run.t_events[0][-3]
    return np.stack([run.sol(times + lag * k)[0] for k in range(delays)], 1), TURN * times / period


def fourier_tokens(rng, order=None):
    """A token embedding that holds a few frequencies, of unequal strength, beside clutter."""
    order, width = order or rng.choice([47, 59, 60, 97, 113]), rng.choice([64, 128, 256])
    units = [k for k in range(1, (order + 1) // 2) if np.gcd(k, order) == 1]
    frequencies = rng.choice(units, min(rng.integers(3, 8), len(units)), replace=False)
    waves = orbits.torus_points(frequencies, np.arange(order)[:, None] * TURN / order)
    waves = waves * np.repeat(rng.uniform(0.5, 1, len(frequencies)), 2)
    points = waves @ rng.normal(size=(waves.shape[1], width))
    return points + rng.uniform(0.02, 0.4) * rng.normal(size=points.shape), np.arange(order)


def grid_cells(rng, count=None, peak=None):
    """Square roots of spike counts in short bins, of cells with hexagonal firing fields."""
    count, cells = count or rng.choice([1500, 4000]), rng.integers(60, 160)
    angles = rng.uniform(0, TURN, (count, 2))
    apart = angles[:, None] - rng.uniform(0, TURN, (cells, 2))
    bumps = np.cos(apart).sum(-1) + np.cos(apart.sum(-1))
    rates = (peak or rng.uniform(1.5, 5)) * rng.lognormal(0, 0.3, cells) * np.exp(0.8 * (bumps - 3))
    return np.sqrt(rng.poisson(rates)), angles


LOOPS = {
    "turntable": turntable,
    "tuned cells": tuned_cells,
    "clock genes": clock_genes,
    "seasons": seasons,
    "noisy ring": noisy_ring,
}


def _spectrum(rng, width):
    return np.arange(1.0, width + 1) ** -rng.choice([0, 0.5, 1, 2])


def _placed(rng, shape, width):
    """A shape of size about 1 in `width` dimensions or as many as it needs, with some noise."""
    noise = rng.choice([0, 0.02, 0.1, 0.3]) / np.sqrt(max(width / 8, 1))
    return orbits.embedded(shape, rng, max(width, shape.shape[1]), noise)


def _blob(rng, count, width):
    return rng.normal(size=(count, width)) * _spectrum(rng, width)


def _heavy_tails(rng, count, width):
    freedom = rng.choice([1, 2, 4])
    shape = (count, rng.choice([1, width]))
    return _blob(rng, count, width) / np.sqrt(rng.chisquare(freedom, shape) / freedom)


def _square(rng, count, width):
    sides = min(rng.choice([2, 2, 3, 5]), width)
    return _placed(rng, rng.uniform(-1, 1, (count, sides)) * rng.uniform(0.5, 1, sides), width)


def _clusters(rng, count, width):
    centres = _blob(rng, rng.integers(2, 9), width)
    spread = rng.choice([0.05, 0.15, 0.3]) * centres.std(0)
    return centres[rng.integers(len(centres), size=count)] + spread * rng.normal(
        size=(count, width)
    )


def _touching_clusters(rng, count, width):
    """2 to 10 Gaussians of unequal sizes and shapes, whose centres are 3 to 12 deviations apart."""
    number = rng.choice([2, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10])
    centres = rng.normal(size=(number, width)) * rng.uniform(3, 12) / np.sqrt(2 * width)
    chosen = rng.choice(number, count, p=rng.dirichlet(np.full(number, 6)))
    points = _blob(rng, count, width)
    if rng.random() < 0.5:
        for cluster in range(number):
            points[chosen == cluster] = points[chosen == cluster][:, rng.permutation(width)]
    return centres[chosen] + points


@cache
def _classes(name):
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")(return_X_y=True)


def _real_classes(rng, count, width):
    """Some classes of a data set in scikit-learn: as given, standardised, or in few components."""
    points, labels = _classes(rng.choice(["digits"] * 7 + ["iris", "wine", "breast_cancer"]))
    number = min(rng.choice([2, 2, 2, 3, 3, 4, 6, 10]), labels.max() + 1)
    points = points[np.isin(labels, rng.choice(labels.max() + 1, number, replace=False))]
    points = rng.permutation(points)[:count]
    points = (points - points.mean(0)) / (points.std(0) + 1e-9 if rng.random() < 0.3 else 1)
    return points @ np.linalg.svd(points, full_matrices=False)[2][: max(width, 5)].T


def _branches(rng, count, width):
    steps = rng.normal(size=(rng.integers(3, 7), min(width, 6))) / np.sqrt(min(width, 6))
    starts = np.zeros_like(steps)
    for branch in range(3, len(steps)):
        parent = rng.integers(branch)
        starts[branch] = starts[parent] + steps[parent]
    if width == 2:  # In a plane, further branches could cross and so make a true loop.
        steps = steps[:3]
    chosen = rng.integers(len(steps), size=count)
    return _placed(rng, starts[chosen] + rng.random((count, 1)) * steps[chosen], width)


def _walk(rng, count, width):
    return _blob(rng, count, width).cumsum(0)


def _counts(rng, count, width):
    rates = rng.lognormal(rng.uniform(-1, 2), 1, width) * rng.lognormal(0, rng.random(), (count, 1))
    counts = rng.poisson(rates).astype(float)
    return [counts, np.sqrt(counts), np.log1p(counts)][rng.integers(3)]


def _arc(rng, count, width):
    places = rng.random(count) if rng.random() < 0.5 else np.linspace(0, 1, count)
    harmonics = np.arange(1, min(rng.integers(1, 4), width // 2) + 1)
    waves = orbits.torus_points(harmonics, places[:, None] * TURN * rng.uniform(0.25, 0.75))
    return _placed(rng, waves / np.repeat(harmonics, 2), width)


def _sheet(rng, count, width):
    """A square or a sphere, bent by cells that each respond to one spot on it."""
    places = rng.uniform(-1, 1, (count + width, 2))
    if width < 10 or rng.random() < 0.3:
        places = rng.normal(size=(count + width, 3))
        places /= np.linalg.norm(places, axis=1, keepdims=True)
    if width < 10:
        return _placed(rng, places[:count] * [1, 1, 0.5] + 0.3 * places[:count, :1] ** 2, width)
    squares = ((places[:count, None] - places[count:]) ** 2).sum(-1)
    rates = np.exp(-squares / (2 * rng.uniform(0.3, 0.8) ** 2))
    return rates + rng.choice([0.01, 0.1]) * rng.normal(size=rates.shape)


NO_LOOP = {
    "blobs": _blob,
    "heavy tails": _heavy_tails,
    "squares and cubes": _square,
    "clusters": _clusters,
    "touching clusters": _touching_clusters,
    "real classes": _real_classes,
    "branches": _branches,
    "random walks": _walk,
    "counts": _counts,
    "arcs": _arc,
    "bent sheets": _sheet,
}


def no_loop(kind, rng):
    """A cloud of 20 to 1000 points in 2 to 512 dimensions."""
    count = rng.choice([20, 30, 50, 100, 300, 1000])
    return NO_LOOP[kind](rng, count, rng.choice([2, 3, 5, 10, 30, 128, 512]))
