"""What results that hold a transport plan can do with it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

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

F = TypeVar("F", bound=Callable[..., Any])


def for_each_member(method: F) -> F:
    """Compile a result's method, and let it work on results out of `vmap`."""

    @jax.jit
    @on_any_mesh
    def mapped(result: Result, *vectors: Array) -> Any:
        return per_member(method, result.status.ndim, result, *vectors)

    return cast(F, functools.wraps(method)(lambda *arguments: mapped(*arguments)))


@dataclasses.dataclass(frozen=True, eq=False)
class PlanResult(Result, abc.ABC):
    """A result with potentials and a plan."""

    f: Array
    g: Array

    @abc.abstractmethod
    def _matrix(self) -> Form:
        """The plan of one batch member."""

    @abc.abstractmethod
    def _weights(self) -> tuple[Array, Array]:
        """The weights of the rows and of the columns."""

    @for_each_member
    def plan(self) -> Array:
        """The dense (n, m) plan. It is refused past 2**28 entries."""
        require_dense_size((len(self.f), len(self.g)))
        return self._matrix().todense()

    @for_each_member
    def edges(self) -> Edges:
        """The entries of a sparse plan. Slots that hold no mass have row -1."""
        plan = self._matrix()
        if not isinstance(plan, Sparse):
            raise ValueError("this plan is not sparse: use plan(), or solve with support=k")
        return Edges(jnp.where(plan.values == 0, -1, plan.rows), plan.cols, plan.values, plan.shape)

    def apply(self, v: ArrayLike) -> Array:
        """`P @ v` for `v` of shape (m,) or (m, k), with the batch's axes first if there are any."""
        return self._dot(self._operand(v, self.g))

    def apply_transpose(self, u: ArrayLike) -> Array:
        """`P.T @ u` for `u` of shape (n,) or (n, k)."""
        return self._tdot(self._operand(u, self.f))

    @for_each_member
    def _dot(self, v: Array) -> Array:
        return self._matrix().dot(_without_padding(v, self._weights()[1]))

    @for_each_member
    def _tdot(self, u: Array) -> Array:
        return self._matrix().tdot(_without_padding(u, self._weights()[0]))

    def _operand(self, values: Any, potential: Array) -> Array:
        values = as_array(values, potential.dtype)
        if values.shape == potential.shape[-1:]:
            return jnp.broadcast_to(values, potential.shape)
        if values.shape[: potential.ndim] != potential.shape or values.ndim > potential.ndim + 1:
            raise ValueError(
                f"expected shape {potential.shape}, or that with one more axis, not {values.shape}"
            )
        return values


def _without_padding(values: Array, weights: Array) -> Array:
    """Lines with no mass may hold anything, NaN included."""
    return jnp.where(weights.reshape(-1, *[1] * (values.ndim - 1)) == 0, 0, values)
