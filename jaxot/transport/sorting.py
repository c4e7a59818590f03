"""Sorting and ranking with derivatives, as transport onto evenly spaced places."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.checks import as_array, as_real, float_type
from jaxot.core.habits import lenient
from jaxot.core.numerics import root
from jaxot.core.trees import poison
from jaxot.costs.types import Points
from jaxot.engine.options import LOOSEST_TOL
from jaxot.transport.entropic import solve
from jaxot.transport.solution import Solution

_EPSILON = 0.01  # The default: a Gaussian sample is then blurred over 4% of its ranks.


def soft_sort(v: ArrayLike, *, epsilon: ArrayLike | None = None) -> Array:
    """`jnp.sort` along the last axis, blurred by `epsilon` (0.01), which has no units.

    >>> soft_sort(jnp.array([30.0, 10.0, 20.0])).round(3).tolist()
    [10.0, 20.0, 30.0]
    """
    return _through_plan(lambda plan, v: plan.apply_transpose(v - v.mean()), v, epsilon, True)


def soft_rank(v: ArrayLike, *, epsilon: ArrayLike | None = None) -> Array:
    """The rank of each entry along the last axis, from 0, blurred likewise. Ties share theirs.

    >>> soft_rank(jnp.array([30.0, 10.0, 20.0])).round(3).tolist()
    [2.0, 0.0, 1.0]
    """
    return _through_plan(lambda plan, v: plan.apply(jnp.arange(len(v))), v, epsilon, False)


@lenient
def _through_plan(
    read: Callable[[Solution, Array], Array], v: ArrayLike, epsilon: ArrayLike | None, centred: bool
) -> Array:
    v = as_real("v", v)
    if not v.ndim:
        raise ValueError("v must have an axis to sort along")

    def vector(v: Array) -> Array:
        if v.ndim > 1:
            return jax.vmap(vector)(v)
        size = root(v.var())
        scores = (v - v.mean()) / jnp.where(size == 0, 1, size)
        places = jnp.linspace(-0.5, 0.5, len(v), dtype=v.dtype)
        plan = solve(Points(scores, places), epsilon=_EPSILON if epsilon is None else epsilon)
        result = len(v) * read(plan, v) + (v.mean() if centred else 0)
        return poison(result, ~(plan.marginal_error <= LOOSEST_TOL))

    v = jnp.asarray(as_array(v, float_type(v)))
    return vector(v) if v.size else v
