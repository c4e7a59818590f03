"""Users' metrics as static programs with explicit arrays."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxot.core.habits import varying_axes

_RULE_ORDER = 3  # Custom rules are compared up to this derivative: a Hessian's gradient.


class TracedMetric:
    """A user's metric that takes the arrays it closed over as further arguments.

    Equal programs compare equal, so a closure made anew at each call compiles once.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._key = tuple(_identity(jaxpr, _RULE_ORDER))

    def __call__(self, x: Array, y: Array, *constants: Array) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, constants, x, y)[0].reshape(())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedMetric) and self._key == other._key


def trace_metric(
    metric: Callable[..., Array], x: jax.ShapeDtypeStruct, y: jax.ShapeDtypeStruct
) -> tuple[TracedMetric, tuple[Array, ...]]:
    """Split a metric into its program and its arrays, integer ones included."""
    traced = jax.make_jaxpr(lambda p, q: metric(p, q))(x, y)  # a new function skips stale caches
    if [out.size for out in traced.out_avals] != [1]:
        raise ValueError(f"metric must return one scalar for two points, not {traced.out_avals}")
    if any(map(varying_axes, traced.consts)):
        raise ValueError(
            "in shard_map a metric may close only over arrays that are the same on all devices: "
            "put the others into the points, or pass check_vma=False"
        )
    return TracedMetric(traced.jaxpr), tuple(jnp.asarray(value) for value in traced.consts)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
    """What is equal for two functions only if they trace to one program with the same constants."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    return *map(_bytes, traced.consts), *_identity(traced.jaxpr, _RULE_ORDER)


def widest_value(function: Callable[..., Array], *arguments: Any) -> int:
    """The size of the largest array that a call computes."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    values = (value for equation in _equations(jaxpr) for value in equation.outvars)
    return max((getattr(value.aval, "size", 1) for value in values), default=1)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _identity(jaxpr: core.Jaxpr, order: int) -> Iterator[Any]:
    """A program's text, and all that the text abbreviates or leaves out."""
    yield str(jaxpr)
    has_rules = False
    for equation in _equations(jaxpr):
        has_rules |= equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        yield from (_bytes(v.val) for v in equation.invars if isinstance(v, core.Literal))
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, core.ClosedJaxpr):
                yield from map(_bytes, parameter.consts)
            elif isinstance(parameter, np.ndarray):
                yield _bytes(parameter)
        if "callback" in equation.params:
            yield equation.params["callback"]
    if has_rules and order:
        yield from _identity_of_derivative(jaxpr, order - 1)


def _identity_of_derivative(jaxpr: core.Jaxpr, order: int) -> Iterator[Any]:
    """Custom rules are Python functions, which show only in the program of a derivative."""

    def pullback(*inputs: Array) -> Any:
        def floats(*inputs: Array) -> list[Array]:
            count = len(jaxpr.constvars)
            outputs = jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
            return [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]

        outputs, pull = jax.vjp(floats, *inputs)
        return [part for part in pull(outputs) if part.dtype != jax.dtypes.float0]

    try:
        traced = jax.make_jaxpr(pullback)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars)))
    except Exception:  # A rule may fail in any way, and need never be used. It is then unique.
        yield object()
        return
    yield from map(_bytes, traced.consts)
    yield from _identity(traced.jaxpr, order)


def _bytes(value: Any) -> Any:
    """The content of an array, or a token that equals nothing if that cannot be read."""
    hidden = isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.extended
    )
    return object() if hidden else np.asarray(value).tobytes()
