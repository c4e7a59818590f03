"""What results that hold a transport plan can do with it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.checks import as_array
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Result
from jaxot.core.trees import per_member
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.types import Edges, require_dense_size


@dataclasses.dataclass(frozen=True, eq=False)
class PlanResult(Result, abc.ABC):
    """A result with potentials and a plan. Its methods also work on results out of `vmap`."""

    f: Array
    g: Array

    @abc.abstractmethod
    def _matrix(self) -> Form:
        """The plan of one batch member."""

    @abc.abstractmethod
    def _weights(self) -> tuple[Array, Array]:
        """The weights of the rows and of the columns."""

    def _evaluate(self, function: Callable[..., Any], *vectors: Array) -> Any:
        return _for_each_member(function, self, *vectors)

    def plan(self) -> Array:
        """The dense (n, m) plan. It is refused past 2**28 entries."""
        require_dense_size((self.f.shape[-1], self.g.shape[-1]))
        return self._evaluate(_dense)

    def edges(self) -> Edges:
        """The entries of a sparse plan. Slots that hold no mass have row -1."""
        return self._evaluate(_edges)

    def apply(self, v: ArrayLike) -> Array:
        """`P @ v` for `v` of shape (m,) or (m, k), with the batch's axes first if there are any."""
        return self._evaluate(_dot, self._operand(v, self.g))

    def apply_transpose(self, u: ArrayLike) -> Array:
        """`P.T @ u` for `u` of shape (n,) or (n, k)."""
        return self._evaluate(_tdot, self._operand(u, self.f))

    def _operand(self, values: Any, potential: Array) -> Array:
        values = as_array(values, potential.dtype)
        if values.shape == potential.shape[-1:]:
            return jnp.broadcast_to(values, potential.shape)
        if values.shape[: potential.ndim] != potential.shape or values.ndim > potential.ndim + 1:
            raise ValueError(
                f"expected shape {potential.shape}, or that with one more axis, not {values.shape}"
            )
        return values


@functools.partial(jax.jit, static_argnums=0)
@on_any_mesh
def _for_each_member(function: Callable[..., Any], result: PlanResult, *vectors: Array) -> Any:
    return per_member(function, result.status.ndim, result, *vectors)


def _dense(result: PlanResult) -> Array:
    return result._matrix().todense()


def _edges(result: PlanResult) -> Edges:
    plan = result._matrix()
    if not isinstance(plan, Sparse):
        raise ValueError("this plan is not sparse: use plan() or apply(), or solve with support=k")
    return Edges(jnp.where(plan.values == 0, -1, plan.rows), plan.cols, plan.values, plan.shape)


def _without_padding(values: Array, weights: Array) -> Array:
    """Lines with no mass may hold anything, NaN included."""
    return jnp.where(weights.reshape(-1, *[1] * (values.ndim - 1)) == 0, 0, values)


def _dot(result: PlanResult, v: Array) -> Array:
    return result._matrix().dot(_without_padding(v, result._weights()[1]))


def _tdot(result: PlanResult, u: Array) -> Array:
    return result._matrix().tdot(_without_padding(u, result._weights()[0]))
