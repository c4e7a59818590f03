"""Solvers under a caller's own settings of JAX: strict promotion, `shard_map` and `debug_nans`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

F = TypeVar("F", bound=Callable[..., Any])


def lenient(function: F) -> F:
    """Trace a function under JAX's default promotion. A derivative's rule needs this for itself."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return cast(F, call)


def missing() -> float:
    """What stands for a number that does not exist: NaN, unless JAX is to stop at those."""
    return math.inf if jax.config.values["jax_debug_nans"] else math.nan


def on_each_device(function: F) -> F:
    """Let a function with no collectives take arrays that vary over the axes of a `shard_map`.

    Loops would have to declare which of their values vary. So within it none are typed as varying,
    and all that leaves it is: results, and what a derivative keeps for its backward pass.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        axes = frozenset().union(*map(varying_axes, jax.tree.leaves(arguments)))
        if not axes:
            return function(*arguments)
        return _sealed(function, axes)(*jax.tree.map(functools.partial(_vary, axes), arguments))

    return cast(F, call)


def varying_axes(leaf: Any) -> frozenset[str]:
    """Those of a `shard_map` along which an array may differ between devices."""
    return jax.typeof(leaf).manual_axis_type.varying


def _vary(axes: frozenset[str], leaf: Array) -> Array:
    return lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf))), to="varying")


def _retyped(tree: Any, axes: frozenset[str]) -> Any:
    return jax.tree.map(lambda leaf: _retype_p.bind(leaf, axes=axes), tree)


def _sealed(function: Callable[..., Any], axes: frozenset[str]) -> Callable[..., Any]:
    def locally(function: Callable[..., Any], *arguments: Any) -> Any:
        return _retyped(function(*_retyped(arguments, frozenset())), axes)

    def tangent(primals: Any, tangents: Any) -> Any:
        structures = []

        def linearized(*primals: Any) -> list[Array]:
            """Bare leaves, since a higher derivative traces this again, to an unequal tree."""
            leaves, structure = jax.tree.flatten(jax.linearize(function, *primals))
            structures.append(structure)
            return leaves

        leaves = _sealed(linearized, axes)(*primals)
        result, linear = jax.tree.unflatten(structures[0], leaves)
        # The checkpoint keeps only its arguments for the backward pass, which are typed as varying.
        return result, jax.checkpoint(functools.partial(locally, linear_map))(linear, tangents)

    def linear_map(linear: Callable[..., Any], tangents: Any) -> Any:
        return linear(*tangents)

    call: Any = jax.custom_jvp(lambda *arguments: locally(function, *arguments))
    call.defjvp(tangent)
    return call


def _with_axes(kind: Any, axes: frozenset[str]) -> Any:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    varying = kind.manual_axis_type.update(varying=axes)
    return kind.update(sharding=sharding, manual_axis_type=varying)


def _transpose_retype(cotangent: Array, leaf: Any, axes: frozenset[str]) -> list[Array]:
    return [_retype_p.bind(cotangent, axes=leaf.aval.manual_axis_type.varying)]


_retype_p = Primitive("jaxot_retype")
_retype_p.def_impl(lambda leaf, axes: leaf)
_retype_p.def_abstract_eval(_with_axes)
ad.deflinear2(_retype_p, _transpose_retype)
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda context, leaf, axes: [leaf])
