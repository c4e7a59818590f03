"""What results that hold a transport plan can do with it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import cut, is_plain, on_host, padded
from jaxot.core.checks import as_array, as_size
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Result
from jaxot.core.trees import per_member
from jaxot.costs.forms import Form, Sparse
from jaxot.costs.types import Edges, require_dense_size
from jaxot.transport.sampling import drawn

F = TypeVar("F", bound=Callable[..., Any])


def for_each_member(method: F) -> F:
    """Compile a result's method, and let it work on results out of `vmap`."""

    @program
    @on_any_mesh
    @functools.wraps(method)
    def mapped(result: Result, *arrays: Any, **statics: Any) -> Any:
        return per_member(functools.partial(method, **statics), result.status.ndim, result, *arrays)

    return cast(F, mapped)


@dataclasses.dataclass(frozen=True, eq=False)
class PlanResult(Result, abc.ABC):
    """A result with potentials and a plan."""

    f: Array
    g: Array

    @abc.abstractmethod
    def _matrix(self) -> Form:
        """The plan of one batch member."""

    @abc.abstractmethod
    def _listed(self) -> Form:
        """A form with the layout of the plan, which takes no computing."""

    @abc.abstractmethod
    def _weights(self) -> tuple[Array, Array]:
        """The weights of the rows and of the columns."""

    def _cut(self, n: int, m: int, **private: Any) -> Self:
        """This padded result at the caller's size. Its methods will still run on the padded one."""
        result = dataclasses.replace(self, f=cut(self.f, n), g=cut(self.g, m), **private)
        object.__setattr__(result, "_padded", self)  # Being no field, it stays out of the pytree.
        return result

    def _worker(self, *operands: Any) -> Self:
        """The result whose programs serve this one."""
        return getattr(self, "_padded", self) if is_plain(operands) else self

    def plan(self) -> Array:
        """The dense (n, m) plan. It is refused past 2**28 entries."""
        return self._written_out(PlanResult._dense)

    def _written_out(self, method: Callable[[Any], Array]) -> Array:
        shape, worker = (self.f.shape[-1], self.g.shape[-1]), self._worker()
        require_dense_size(shape)
        return method(self) if worker is self else cut(method(worker), *shape)

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The sums of the plan's rows, and those of its columns."""
        worker = self._worker()
        rows, cols = worker._sums()
        return (rows, cols) if worker is self else (cut(rows, len(self.f)), cut(cols, len(self.g)))

    @for_each_member
    def _sums(self) -> tuple[Array, Array]:
        return self._matrix().products(jnp.ones_like(self.f), jnp.ones_like(self.g))

    def sample(self, key: Array, count: int) -> tuple[Array, Array]:
        """The rows and the columns of `count` pairs, drawn from the plan with replacement."""
        keys = jax.random.split(key, self.status.shape) if self.status.ndim else key
        return self._worker(key)._drawn(keys, count=as_size("count", count))

    @for_each_member
    def _drawn(self, key: Array, *, count: int) -> tuple[Array, Array]:
        return drawn(lax.stop_gradient(self)._matrix(), key, count)

    def edges(self) -> Edges:
        """The entries of a sparse plan. Slots that hold no mass have row -1."""
        worker = self._worker()
        edges: Any = worker._edges()
        if worker is self:
            return edges
        listed: Any = self._listed()
        parts = (cut(part, len(listed.values)) for part in (edges.rows, edges.cols, edges.values))
        rows, cols, values = parts
        return Edges(
            rows, on_host(lambda c: c.clip(0, len(self.g) - 1), cols), values, listed.shape
        )

    @for_each_member
    def _dense(self) -> Array:
        return self._matrix().todense()

    @for_each_member
    def _edges(self) -> Edges:
        plan = self._matrix()
        if not isinstance(plan, Sparse):
            raise ValueError("this plan is not sparse: use plan(), or solve with support=k")
        return Edges(jnp.where(plan.values == 0, -1, plan.rows), plan.cols, plan.values, plan.shape)

    def apply(self, v: ArrayLike) -> Array:
        """`P @ v` for `v` of shape (m,) or (m, k), with the batch's axes first if there are any."""
        v, worker = _operand(v, self.g), self._worker(v)
        if worker is self:
            return self._dot(v)
        return cut(worker._dot(padded(v, len(worker.g))), len(self.f))

    def apply_transpose(self, u: ArrayLike) -> Array:
        """`P.T @ u` for `u` of shape (n,) or (n, k)."""
        u, worker = _operand(u, self.f), self._worker(u)
        if worker is self:
            return self._tdot(u)
        return cut(worker._tdot(padded(u, len(worker.f))), len(self.g))

    @for_each_member
    def _dot(self, v: Array) -> Array:
        return self._matrix().dot(_without_padding(v, self._weights()[1]))

    @for_each_member
    def _tdot(self, u: Array) -> Array:
        return self._matrix().tdot(_without_padding(u, self._weights()[0]))


def _operand(values: Any, potential: Array) -> Array:
    values = as_array(values, potential.dtype)
    if values.shape == potential.shape[-1:] and potential.ndim > 1:
        return jnp.broadcast_to(values, potential.shape)
    if values.shape[: potential.ndim] != potential.shape or values.ndim > potential.ndim + 1:
        raise ValueError(
            f"expected shape {potential.shape}, or that with one more axis, not {values.shape}"
        )
    return values


def _without_padding(values: Array, weights: Array) -> Array:
    """Lines with no mass may hold anything, NaN included."""
    return jnp.where(weights.reshape(-1, *[1] * (values.ndim - 1)) == 0, 0, values)
