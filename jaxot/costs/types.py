"""The public ways to state a cost without writing out its matrix."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.checks import as_real, as_size, float_type
from jaxot.core.trees import is_traced, per_member, pytree, static
from jaxot.costs.metrics import Metric, cosine, is_builtin, sqeuclidean
from jaxot.costs.tracing import TracedMetric, trace_metric

MAX_DENSE_ENTRIES = 2**28  # The most that is written out on request: 2 GB in float64.


def require_dense_size(shape: tuple[int, ...]) -> None:
    """Refuse to write out a matrix that would exhaust the memory."""
    if shape[-2] * shape[-1] > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"a dense {shape[-2]} x {shape[-1]} array is past the limit of {MAX_DENSE_ENTRIES} "
            "entries; use apply(), or edges() of a sparse result"
        )


@pytree
class Points:
    """The cost `metric(x[i], y[j])` between two clouds, never stored whole when large.

    Args:
        x: (n, d) points, or (n,) on a line.
        y: (m, d) points, or (m,).
        metric: `sqeuclidean`, `euclidean`, `cosine`, or any JAX function of two points that returns
            a scalar. Arrays that it closes over become the leaves `constants`, and get gradients.
    """

    x: ArrayLike
    y: ArrayLike
    metric: Metric = static(default=sqeuclidean)
    constants: tuple[Array, ...] = ()

    def __post_init__(self) -> None:
        if (
            is_builtin(self.metric)
            or self.metric is cosine
            or isinstance(self.metric, TracedMetric)
        ):
            return
        if not callable(self.metric):
            raise ValueError(f"metric must be a function of two points, not {self.metric!r}")
        dtype = float_type(self.x, self.y)
        x, y = (
            jax.ShapeDtypeStruct(np.shape(cloud)[1:][-1:] or (1,), dtype)
            for cloud in (self.x, self.y)
        )
        metric, constants = trace_metric(self.metric, x, y)
        object.__setattr__(self, "metric", metric)
        object.__setattr__(self, "constants", constants)


@jax.tree_util.register_pytree_node_class
class Grid:
    """The squared distance between the cells of an image or a volume, in row-major order.

    Args:
        *axes: for each, its size, which stands for the coordinates 0, 1, ..., or its coordinates.

    >>> Grid(2, [0.0, 0.5]).points().tolist()
    [[0.0, 0.0], [0.0, 0.5], [1.0, 0.0], [1.0, 0.5]]
    """

    def __init__(self, *axes: ArrayLike) -> None:
        given = [as_real("an axis of a Grid", axis) for axis in axes]
        self.axes = tuple(
            np.arange(as_size("a Grid's size", a if is_traced(a) else a.item()))
            if not a.ndim
            else a
            for a in given
        )
        if not axes or any(axis.ndim != 1 or not axis.size for axis in self.axes):
            shapes = [axis.shape for axis in given]
            raise ValueError(f"Grid takes a size or a vector for each axis, not shapes {shapes}")

    def __repr__(self) -> str:
        return f"Grid{self.axes}"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(np.shape(axis)[-1] for axis in self.axes)

    def points(self) -> ArrayLike:
        """The (n, d) coordinates of the cells."""
        xp: Any = jnp if is_traced(self.axes) else np
        floats = [axis for axis in self.axes if axis.dtype.kind not in "iub"]
        dtype = float_type(*(floats or self.axes))
        # Wider coordinates keep their digits until they are centred.
        dtype = np.result_type(dtype, *floats) if xp is np else dtype
        lines = xp.meshgrid(*(xp.asarray(axis, dtype) for axis in self.axes), indexing="ij")
        return xp.stack([line.ravel() for line in lines], 1)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.axes, None

    @classmethod
    def tree_unflatten(cls, _: None, axes: Iterable[Any]) -> "Grid":
        grid = object.__new__(cls)
        grid.axes = tuple(axes)
        return grid


@pytree
class Edges:
    """A sparse matrix as listed pairs. As a cost, it forbids every other pair.

    Args:
        rows: (e,) row of each pair; -1 marks padding.
        cols: (e,) column of each pair. No pair may be listed twice.
        values: (e,) value of each pair. A stored 0 is a pair like any other.
        shape: (n, m).

    >>> Edges([0, 1], [1, 0], [2.0, 3.0], (2, 2)).todense().tolist()
    [[0.0, 2.0], [3.0, 0.0]]
    """

    rows: ArrayLike
    cols: ArrayLike
    values: ArrayLike
    shape: tuple[int, int] = static()

    def __post_init__(self) -> None:
        if len(self.shape) != 2 or min(self.shape) < 0:
            raise ValueError(f"the shape of Edges must be (n, m), not {self.shape}")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))

    def todense(self, fill: float = 0.0) -> Array:
        """The (n, m) array, with `fill` where no pair is listed."""
        require_dense_size(self.shape)

        def scatter(rows: Array, cols: Array, values: Array) -> Array:
            empty = jnp.full(self.shape, fill, float_type(values))
            return empty.at[rows, cols].set(values, mode="drop", wrap_negative_indices=False)

        arrays = [jnp.asarray(array) for array in (self.rows, self.cols, self.values)]
        return per_member(scatter, arrays[2].ndim - 1, *arrays)
