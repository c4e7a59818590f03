"""Users' optimisers as static arguments, which are equal if they compute the same."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxot.costs.tracing import fingerprint

_REMEMBERED = 64  # Optimisers that are recognised without being traced again. Not tuned.


@jax.tree_util.register_static
class TracedOptimizer:
    """An optimiser for parameters of given shapes, so that one made anew compiles nothing."""

    def __init__(self, optimizer: optax.GradientTransformation, params: Any, loss: Any) -> None:
        self._optimizer, self._shapes = optax.with_extra_args_support(optimizer), (params, loss)
        self._key, self._changed = fingerprint(self._first_step, *self._shapes), False

    def functions(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """`init` and `update`, to be traced into a program."""
        # They may read a global that has changed. No other optimiser may then get that program.
        self._changed |= fingerprint(self._first_step, *self._shapes) != self._key
        return self._optimizer.init, self._optimizer.update

    def _first_step(self, params: Any, value: Array) -> Any:
        """Tracing does not know the state's values, so this shows every later step too."""

        def loss(params: Any) -> Array:
            return value + optax.tree_utils.tree_vdot(params, params).astype(value.dtype)

        gradient = jax.tree.map(jnp.negative, params)
        state = jax.jit(lambda params: self._optimizer.init(params))(params)
        update = self._optimizer.update
        return update(gradient, state, params, value=value, grad=gradient, value_fn=loss)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TracedOptimizer) or self._changed or other._changed:
            return self is other
        return self._key == other._key


def trace_optimizer(optimizer: Any, params: Any, loss_type: Any) -> Any:
    """The `TracedOptimizer` for such parameters, and a loss of this type."""
    leaves, structure = jax.tree.flatten(params)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _traced(optimizer, structure, shapes, jax.ShapeDtypeStruct((), loss_type))


@functools.lru_cache(_REMEMBERED)
def _traced(optimizer: Any, structure: Any, shapes: tuple[Any, ...], loss: Any) -> TracedOptimizer:
    return TracedOptimizer(optimizer, jax.tree.unflatten(structure, shapes), loss)
