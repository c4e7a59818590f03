"""The way from a caller's points to those that solvers work on, which a result keeps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxot.core.buckets import on_host
from jaxot.core.checks import as_array, host_centre
from jaxot.core.trees import is_traced, pytree
from jaxot.costs.metrics import Metric, cosine, is_builtin, on_sphere


@pytree
class Space:
    """Points lose their `origin`, or for the cosine go on a sphere."""

    origin: Array
    """(2, d): the sum of the rows, which holds it to twice the type's digits."""
    targets: Array | None
    """For the cosine, the caller's columns."""

    @classmethod
    def of(cls, x: Any, y: Any, metric: Metric, weights: Any, dtype: Any) -> "Space":
        origin: Any = np.zeros((2, x.shape[1]), dtype)
        may_shift = is_builtin(metric) and isinstance(y, np.ndarray) and not is_traced(weights)
        if may_shift and (centre := host_centre(x, weights, dtype)) is not None:
            origin[0] = centre
            origin[1] = centre - origin[0]
        return cls(origin, as_array(y, dtype) if metric is cosine else None)

    def entered(self, points: Any) -> Any:
        """(..., k, d) points as solvers see them."""
        dtype = self.origin.dtype
        if self.targets is not None:
            points = points if points.dtype == np.float64 else as_array(points, dtype)
            return as_array(on_host(on_sphere, points), dtype)
        if is_traced(self.origin):
            high, low = jnp.split(self.origin, 2, -2)
            return (as_array(points, dtype) - high) - low
        if not np.any(origin := np.asarray(self.origin, np.float64)):
            return as_array(points, dtype)
        origin = origin.sum(-2, keepdims=True)
        return as_array(on_host(lambda points: points - origin, points), dtype)
