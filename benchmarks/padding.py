"""What weights, masks and padding cost, against the same problem without them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxot
from benchmarks.harness import main, note, standard_pair, timed
from benchmarks.problems import squared_distances


def three_ways(n: int, solver: Callable[..., Any], answer: str, stored: bool = False) -> None:
    """Time `solver(cost, real, real)` with None, with all points real, and with padding."""
    x, y = standard_pair(n)
    ways = {"plain": None, "all real": np.ones(n, bool), "padding": np.arange(n + n // 16) < n}
    timings = {}
    for way, real in ways.items():
        extra = 0 if real is None else len(real) - n
        clouds = [np.pad(cloud, ((0, extra), (0, 0))) for cloud in (x, y)]
        cost = jax.device_put(squared_distances(*clouds) if stored else jaxot.Points(*clouds))
        timing = timings[way] = timed(way, functools.partial(solver, cost, real, real), repeats=5)
        found, plain = (getattr(t.result.check(), answer) for t in (timing, timings["plain"]))
        np.testing.assert_allclose(found, plain, rtol=1e-6)
        note(f"{way}: {timing}, {timing.best / timings['plain'].best:.2f}x as long")


def weighted(cost: Any, *real: np.ndarray | None) -> jaxot.Transport:
    return jaxot.emd(cost, *(None if side is None else side / side.sum() for side in real))


def masked(cost: Any, rows: np.ndarray | None, cols: np.ndarray | None) -> jaxot.Assignment:
    return jaxot.assign(cost, row_mask=rows, col_mask=cols)


def emd_weights() -> None:
    """emd(Points), n = 1024: no weights, uniform weights, and a sixteenth more of weight 0"""
    three_ways(1024, weighted, "value")


def assign_masks() -> None:
    """assign on an array, n = 1024: no masks, masks all true, and a sixteenth more masked"""
    three_ways(1024, masked, "total", stored=True)


def assign_masks_8192() -> None:
    """the same for Points, n = 8192"""
    three_ways(8192, masked, "total")


if __name__ == "__main__":
    main("benchmarks.padding", emd_weights, assign_masks, assign_masks_8192)
