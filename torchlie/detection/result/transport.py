"""The 2-Wasserstein distance between two point sets, through POT."""

from torch import Tensor

# POT's default stops early on a few thousand points, and only warns.
_ITERATIONS = 10**9


def wasserstein(first: Tensor, second: Tensor) -> float:
    import ot  # Slow to import, and seldom needed.

    if not (first.isfinite().all() and second.isfinite().all()):
        # POT would return 0.
        raise ValueError(
            "Expected finite points for the Wasserstein distance, got NaN or infinity."
        )
    # The solver runs on the CPU, and in float64 only.
    costs = ot.dist(first.cpu().double().numpy(), second.cpu().double().numpy())
    cost, log = ot.emd2([], [], costs, numItermax=_ITERATIONS, log=True)
    if log["warning"] is not None:
        raise RuntimeError(f"Optimal transport did not converge: {log['warning']}")
    return max(float(cost), 0.0) ** 0.5
