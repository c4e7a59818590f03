"""The paper's rigid schemes, composed from `emd`, `solve` and `procrustes`.

A scheme takes a source and a target of equal size, and yields each pose with the paper's error.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxot
from benchmarks.problems import squared_distances

Poses = Iterator[tuple[jaxot.Rigid, float]]
Apply = Callable[[np.ndarray], Any]
"""The product of a plan of mass 1 with a matrix."""

_GROWTH = 1.5
_BALANCING_TOL = 1e-4
_BALANCING_STEPS = 100


def naive(source: np.ndarray, target: np.ndarray, transport: Callable[..., Apply]) -> Poses:
    """Solve a whole transport problem for each pose."""
    moved = source
    while True:
        pose, error = _refit(source, target, transport(squared_distances(moved, target)))
        yield pose, error
        moved = np.asarray(pose(source))


def snne_t(source: np.ndarray, target: np.ndarray, **options: Any) -> Poses:
    """Balance once and update the pose once at each t of a single path."""
    start: Any = (np.zeros(len(source)),) * 2
    moved = source
    for stage in itertools.count():
        epsilon = source.var(0).sum() / 10 / _GROWTH**stage
        start = jaxot.solve(
            jaxot.Points(moved, target),
            epsilon=epsilon,
            method="ne",
            tol=_BALANCING_TOL,
            max_steps=_BALANCING_STEPS,
            init=start,
            **options,
        )
        pose, error = _refit(source, target, start.apply)
        yield pose, error
        moved = np.asarray(pose(source))


snne_sparse = functools.partial(snne_t, support=20, support_updates=3)
snne_sparse_2 = functools.partial(snne_t, support=20, support_updates=2)


def _refit(source: np.ndarray, target: np.ndarray, apply: Apply) -> tuple[Any, float]:
    """The best pose for a plan, and the squared distances under it, summed for a mass of n."""
    sums = np.asarray(apply(np.c_[target, np.sum(target**2, 1), np.ones(len(target))]))
    partners, squares, mass = sums[:, :-2], sums[:, -2], sums[:, -1]
    pose = jaxot.procrustes(source, partners / mass[:, None], mass)
    moved = np.asarray(pose(source))
    mean = mass @ np.sum(moved**2, 1) - 2 * np.sum(moved * partners) + squares.sum()
    return pose, len(source) * float(mean)
