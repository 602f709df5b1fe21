"""Chooses a few entities, with positive weights, whose sum stands in for that over all (an empirical cubature).

Unlike DEIM's interpolation, positive weights keep a monotone term monotone, so the reduced model stays stable.
"""

import numpy as np
from scipy.optimize import nnls

from pde_tr.optimize.vectors import Array, Indices

MOST_CANDIDATES, AT_ONCE = 3000, 8  # [tuned] both keep the choice cheaper than a full solve


def candidates_among(entities: Indices) -> tuple[Indices, float]:
    """One from each run of neighbours, and how many each stands for."""
    if len(entities) <= MOST_CANDIDATES:
        return entities, 1.0
    stride = len(entities) / MOST_CANDIDATES
    places = stride * (np.arange(MOST_CANDIDATES) + np.random.default_rng(0).random(MOST_CANDIDATES))
    return entities[np.unique(places.astype(int))], stride


def choose(contributions: Array, tolerance: float, most: int) -> tuple[Array, Array]:
    """Columns, and weights with which they give the sum of all columns, by a greedy least-squares fit."""
    target, sizes = contributions.sum(axis=1), np.linalg.norm(contributions, axis=0)
    chosen, weights, residual = np.zeros(0, dtype=int), np.zeros(0), target
    for _ in range(most):
        if np.linalg.norm(residual) <= tolerance * np.linalg.norm(target) or len(chosen) >= most:
            break
        scores = residual @ contributions / np.where(sizes > 0, sizes, np.inf)
        # The best columns are nearly copies of one another, so each new one is taken against the ones before it.
        best = np.argsort(-scores)[: 20 * AT_ONCE]
        pool, new = contributions[:, best] / np.maximum(sizes[best], 1e-300), []
        for _ in range(AT_ONCE):
            pick = int(np.argmax(residual @ pool))
            new.append(best[pick])
            residual = residual - (residual @ pool[:, pick]) * pool[:, pick]
        chosen = np.union1d(chosen, new)
        weights = nnls(contributions[:, chosen], target, maxiter=30 * len(chosen))[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residual = target - contributions[:, chosen] @ weights
    return chosen, weights
