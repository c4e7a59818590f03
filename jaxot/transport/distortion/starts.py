"""Where the alternation between two clouds starts: at the best match of their principal axes."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.numerics import indices, matmul, root
from jaxot.costs.forms import Dense
from jaxot.engine.alternation import alternate
from jaxot.spatial.kdtree import evenly
from jaxot.transport.distortion.couplings import Entropic

_SAMPLE = 512  # Points a side on which the starts are tried. Fewer mistake a shape for its mirror.
_AXES = 3  # That are matched in every way. Further ones follow by themselves.
_ALIKE = 1.6  # Axes whose variances lie within this factor may have swapped. Not tuned.
_ROUNDS, _TOL = 12, 0.03  # Of each start: enough to rank them.


def best_start(coupling: Entropic) -> Array:
    """A summary of `Moments`. It has no derivative."""
    objective: Any = coupling.objective
    whole, (a, b) = objective.spaces, (objective.a, objective.b)
    (rows, p), (cols, q) = _sample(whole.x, a), _sample(whole.y, b)
    features = objective.features and Dense(
        objective.features.at(*jnp.meshgrid(rows, cols, indexing="ij"))
    )
    sample = dataclasses.replace(
        objective, spaces=whole.at(rows, cols), features=features, a=p, b=q
    )
    coarse = dataclasses.replace(coupling, objective=sample)

    def settle(start: tuple[Array, Array]) -> tuple[Array, Array]:
        across, is_tried = start
        summary = sample.spaces.joined(p, q, jnp.pad(a.sum() * across, (0, 2)))
        end = alternate(
            coarse, coarse.start(summary), jnp.full_like(a[0], _TOL), _ROUNDS * is_tried
        )
        value = coarse.value(sample.fused(end.memo.distortion), end.memo.progress.dual)
        return end.unknowns, jnp.where(is_tried & jnp.isfinite(value), value, jnp.inf)

    summaries, values = lax.map(settle, _matched_axes(whole.x[:, :-2], whole.y[:, :-2], a, b))
    return summaries[lax.argmin(values, 0, jnp.int32)]


def _sample(lifted: Array, weights: Array) -> tuple[Array, Array]:
    if len(weights) <= _SAMPLE:
        return indices(len(weights)), weights
    return evenly(lifted[:, :-2], weights, _SAMPLE), jnp.full(_SAMPLE, weights.sum() / _SAMPLE)


def _matched_axes(x: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The mean of `x y^T` under each way to match the leading axes, and whether to try it."""
    count = min(_AXES, x.shape[1], y.shape[1])

    def leading(points: Array, weights: Array) -> tuple[Array, Array]:
        variances, axes = jnp.linalg.eigh(matmul(points.T * (weights / weights.sum()), points))
        return variances[::-1][:count], (axes * root(variances))[:, ::-1][:, :count]

    (own, left), (other, right), eye = leading(x, a), leading(y, b), np.eye(count, dtype=x.dtype)
    signs, orders = itertools.product((1, -1), repeat=count), itertools.permutations(range(count))
    ways: Any = np.array(
        [eye[[*order]] * sign for order, sign in itertools.product(orders, signs)], x.dtype
    )
    alike = [v[:, None] <= _ALIKE * v for v in (own, other)]
    may_swap = (alike[0] & alike[0].T) | (alike[1] & alike[1].T) | (eye == 1)
    return matmul(matmul(left, ways), right.T), jnp.all(may_swap | (ways == 0), (1, 2))
