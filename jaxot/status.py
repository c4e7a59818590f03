"""How every solver reports success and failure."""

import dataclasses
import enum
import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a solver stopped. Results hold these codes in an integer array."""

    CONVERGED = 0
    MAX_STEPS = 1
    PRECISION_LIMIT = 2
    SUPPORT_TOO_SMALL = 3
    INFEASIBLE = 4
    NO_TOTAL_SUPPORT = 5
    MASS_MISMATCH = 6
    INVALID_INPUT = 7


class SolveError(RuntimeError):
    """Raised by `check()` on a result that did not converge."""


class SolveWarning(RuntimeWarning):
    """Issued, outside JAX transformations, for a result that did not converge."""


_ADVICE = {
    Status.MAX_STEPS: "the step limit came before the tolerance; raise max_steps or the tolerance",
    Status.PRECISION_LIMIT: "rounding prevents the accuracy asked for; use float64 "
    "(jax_enable_x64), or ask for less",
    Status.SUPPORT_TOO_SMALL: "the support leaves out too much mass; raise it or lower epsilon",
    Status.INFEASIBLE: "the allowed pairs cannot carry the mass; allow more pairs",
    Status.NO_TOTAL_SUPPORT: "some entries must vanish for the sums to hold; remove them",
}


def static(**options: Any) -> Any:
    """A `pytree` field that is compiled in rather than traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX transformations pass through."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Fault(NamedTuple):
    """One check of the input's values, with the numbers that its message quotes."""

    found: Array
    numbers: tuple[Array, ...] = ()
    status: Array | int = Status.INVALID_INPUT.value


Faults = dict[str, Fault]
"""Checks by their message, which is a `str.format` template for the fault's numbers."""


def any_fault(faults: Faults) -> Array:
    """Whether any check found a wrong value."""
    return jnp.any(jnp.array([fault.found for fault in faults.values()], bool))


def first_status(faults: Faults, *cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The status of the worst fault, else of the first `(condition, status)` that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code), status)
    for fault in faults.values():
        status = jnp.maximum(status, jnp.where(fault.found, jnp.int32(fault.status), 0))
    return status


def poison(tree: T, bad: Array) -> T:
    """Make the floats of `tree`, and the gradients through them, NaN where `bad`."""

    def spoil(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(bad, jnp.nan, jnp.ones((), leaf.dtype))

    return jax.tree.map(spoil, tree)


def per_member(function: Callable[..., T], batch_dims: int, *trees: Any) -> T:
    """Call `function` on each member of trees that came out of `batch_dims` nested vmaps."""
    for _ in range(batch_dims):
        function = jax.vmap(function)
    return function(*trees)


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """What every solver returns: a `Status` code and the count of outer iterations."""

    status: Array
    steps: Array
    _faults: Faults = dataclasses.field(repr=False)

    @property
    def converged(self) -> Array:
        """Whether the answer is finite and within the tolerance."""
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        """Return this result, or raise `SolveError` with the cause and what to try."""
        if is_traced(self.status):
            raise ValueError("check() needs values: call it outside jit and vmap, or use status")
        failed = np.argwhere(np.asarray(self.status) != Status.CONVERGED)
        if len(failed) == 0:
            return self
        index = tuple(int(i) for i in failed[0])
        member = jax.tree.map(lambda leaf: leaf[index], self) if index else self
        where = f"batch member {list(index)} ({len(failed)} failed in all): " if index else ""
        raise SolveError(where + member._message())

    def _message(self) -> str:
        status = Status(int(self.status))
        causes = [
            template.format(*(np.asarray(number).item() for number in fault.numbers))
            for template, fault in self._faults.items()
            if fault.found and fault.status == status
        ]
        return f"{status.name}: {'; '.join(causes) or self._advice(status)}"

    def _advice(self, status: Status) -> str:
        """What went wrong and what to try. Results override this to quote their figures."""
        return _ADVICE.get(status, "the input holds wrong values")


R = TypeVar("R", bound=Result)


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def report(result: R) -> R:
    """Outside all transformations, raise for wrong input and warn of any other failure."""
    if is_traced(result):
        return result
    status = Status(int(result.status))
    if status in (Status.INVALID_INPUT, Status.MASS_MISMATCH):
        raise ValueError(result._message())
    if status != Status.CONVERGED:
        warnings.warn(result._message(), SolveWarning, stacklevel=_own_frames())
    return result


def _own_frames() -> int:
    """The stack level at which a warning points to the code that called this package."""
    names = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    return len(list(itertools.takewhile(lambda name: name.startswith("jaxot."), names)))
