"""Running on a mesh of devices. XLA partitions the solvers; this only tells it what to keep where.

Rows are sharded and columns are whole on every device. Without a mesh nothing here does anything.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def _arrays(tree: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _map_arrays(function: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _mesh_of(tree: Any) -> AbstractMesh:
    meshes = (array.sharding.mesh for array in _arrays(tree))
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def is_on_mesh(tree: Any) -> bool:
    """Whether XLA may spread these arrays over devices."""
    return bool(_mesh_of(tree).auto_axes)


def on_any_mesh(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Let a function under `jit` take arrays on explicit axes, by making those automatic within.

    A matrix that it returns is sharded as an argument of its shape, or else of its number of rows.
    Vectors and scalars are whole on every device.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        mesh = _mesh_of((args, kwargs))
        if not mesh.explicit_axes:
            return function(*args, **kwargs)
        sharded = [array for array in _arrays((args, kwargs)) if any(array.sharding.spec)]
        specs = {array.shape[:1]: array.sharding.spec[:1] for array in sharded}
        specs |= {array.shape: array.sharding.spec[:] for array in sharded}

        def leave(array: Array) -> Array:
            spec = specs.get(array.shape, specs.get(array.shape[:1], ())) if array.ndim > 1 else ()
            return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*spec)))

        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            enter = functools.partial(jax.sharding.reshard, out_shardings=PartitionSpec())
            inner_args, inner_kwargs = _map_arrays(enter, (args, kwargs))
            result = function(*inner_args, **inner_kwargs)
        return _map_arrays(leave, result)

    return wrapped


def whole(tree: T) -> T:
    """The same arrays, with a full copy on every device."""
    mesh = _mesh_of(tree)
    if not mesh.auto_axes:
        return tree
    copy = lax.optimization_barrier(tree)  # or the constraint would bind the originals too
    return lax.with_sharding_constraint(copy, NamedSharding(mesh, PartitionSpec()))


def sharded_like(points: Array, model: Array) -> Array:
    """`points`, with their rows spread over the devices that share the rows of `model`."""
    if not is_on_mesh(model):
        return points
    rows = jnp.pad(lax.stop_gradient(model), [(0, max(len(points) - len(model), 0)), (0, 0)])
    # XLA shards the operands of an elementwise choice alike, and cannot see this one's outcome.
    return jnp.where(lax.optimization_barrier(jnp.array(True)), points, rows[: len(points)])
