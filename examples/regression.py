"""Regression on detected orbits of T² and SO(3), beside a tuned random forest and a tuned SVM."""

from collections.abc import Sequence
from typing import Any

import bodies
import numpy as np
from common import photograph, read_options, save
from image_shifts import all_shifts
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV, ShuffleSplit, train_test_split
from sklearn.multioutput import MultiOutputRegressor
from sklearn.svm import SVR

import torchlie


def brightness_task(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Shifted photographs, and their standardised brightness under a Gaussian window."""
    images = all_shifts(photograph(height, width), (0, 1)).reshape(height * width, -1)
    y, x = np.linspace(-1, 1, height)[:, None], np.linspace(-1, 1, width)
    window = np.exp(-(x**2 + y**2) / (2 * 0.3**2)).repeat(3).astype(np.float32)
    brightness = (images @ window)[:, None]
    return images, (brightness - brightness.mean()) / brightness.std()


def heading_task(count: int, side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Turned voxel images of a body, and the unit vector that points to its head."""
    rotations = Rotation.random(count, seed)
    head = bodies.HEAD / np.linalg.norm(bodies.HEAD)
    return bodies.from_voxels(rotations, side), rotations.apply(head)


def baselines(quick: bool, variance: float) -> dict[str, GridSearchCV]:
    """Each is tuned on a fifth of the training set, and then refitted on all of it."""
    forest = {"max_features": [0.2, 0.5, 1.0]}
    svm = {
        "estimator__C": [10] if quick else [1, 10],
        "estimator__epsilon": [0.01] if quick else [0.001, 0.01],
        "estimator__gamma": np.array([0.5, 2] if quick else [0.25, 0.75, 2]) / variance,
    }
    search = {
        "cv": ShuffleSplit(1, test_size=0.2, random_state=0),
        "scoring": "neg_mean_squared_error",
    }
    trees = RandomForestRegressor(30 if quick else 100, random_state=0)
    return {
        "random forest": GridSearchCV(trees, forest, **search),
        "SVM": GridSearchCV(MultiOutputRegressor(SVR()), svm, **search),
    }


def main(arguments: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
    options = read_options(__doc__, arguments)
    quick, seed = options.quick, options.seed
    # The group, the data, and how many principal components the orbit and the baselines get.
    tasks = [
        ("T^2", brightness_task(*((30, 33) if quick else (60, 65))), None, 50),
        ("SO(3)", heading_task(*((1200, 12) if quick else (5000, 20)), seed), 8, 10),
    ]
    figure, results = Figure((10, 4), layout="constrained"), {}
    for (group, data, dim, components), axes in zip(tasks, figure.subplots(1, 2), strict=True):
        train, test, known, wanted = train_test_split(*data, test_size=0.1, random_state=seed)

        orbit = torchlie.detect(train, group, dim=dim, seed=seed)
        series = torchlie.analysis.HarmonicRegression(orbit).fit(train, known)
        predictions = {"harmonic": series.predict(test).numpy()}

        pca = PCA(components, random_state=0).fit(train)
        for name, model in baselines(quick, pca.explained_variance_.sum()).items():
            flat = name == "random forest" and known.shape[1] == 1
            model.fit(pca.transform(train), known[:, 0] if flat else known)
            predictions[name] = model.predict(pca.transform(test)).reshape(wanted.shape)
            print(f"Tuned {name}:", *(f"{k}={v:.3g}" for k, v in model.best_params_.items()))

        print(group, orbit.representation, f"in R^{orbit.dim}, {series.harmonics} harmonics")
        errors = {name: ((values - wanted) ** 2).mean() for name, values in predictions.items()}
        for name, values in predictions.items():
            print(f"  {name:<14} test mean squared error {errors[name]:.2e}")
            axes.plot(wanted[:, 0], (values - wanted)[:, 0], ".", markersize=4, label=name)
        axes.set(title=group, xlabel="target", ylabel="error on the test set")
        axes.legend()
        results[group] = errors | {"variance": wanted.var(0).mean()}
    save(figure, options.output / "regression.png")
    return results


if __name__ == "__main__":
    main()
