"""How every solver reports success and failure."""

import dataclasses
import enum
import inspect
import itertools
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxot.core.buckets import on_host
from jaxot.core.trees import is_traced, pytree, static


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


@pytree
class Fault:
    """One check of the input's values. Traced code cannot raise, so it travels as a flag."""

    message: str = static()
    """A `str.format` template for the `numbers`."""
    found: Array
    numbers: tuple[Array, ...] = ()
    status: Status = static(default=Status.INVALID_INPUT)

    def __str__(self) -> str:
        return self.message.format(*(np.asarray(number).item() for number in self.numbers))

    def only_if(self, condition: Array) -> "Fault":
        return dataclasses.replace(self, found=self.found & condition)


Faults = list[Fault]


def any_fault(faults: Faults) -> Array:
    """Whether any check found a wrong value."""
    return jnp.any(jnp.array([fault.found for fault in faults], bool))


def first_status(*cases: tuple[Any, Any], otherwise: Any, faults: Sequence[Fault] = ()) -> Array:
    """The status of the worst fault, else of the first `(condition, status)` that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code), status)
    for fault in faults:
        status = jnp.maximum(status, jnp.where(fault.found, jnp.int32(fault.status), 0))
    return status


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """What every solver returns: a `Status` code and the count of outer iterations."""

    status: Array
    steps: Array
    _faults: Faults = dataclasses.field(repr=False)

    @property
    def converged(self) -> Array:
        """Whether the answer is finite and within the tolerance."""
        return on_host(lambda status: status == Status.CONVERGED.value, self.status)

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
        causes = {str(fault) for fault in self._faults if fault.found and fault.status == status}
        return f"{status.name}: {'; '.join(sorted(causes)) or self._advice(status)}"

    def _advice(self, status: Status) -> str:
        """What went wrong and what to try. Results override this to quote their figures."""
        return _ADVICE.get(status, "the input holds wrong values")


R = TypeVar("R", bound=Result)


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


def refuse(faults: Faults) -> None:
    """`report`, for a function that returns a bare array."""
    if not is_traced(faults):
        status = max((fault.status for fault in faults if fault.found), default=Status.CONVERGED)
        report(Result(np.int32(status), np.int32(0), faults))  # type: ignore[arg-type]


def _own_frames() -> int:
    """The stack level at which a warning points to the code that called this package."""
    names = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    return len(list(itertools.takewhile(lambda name: name.startswith("jaxot."), names)))
