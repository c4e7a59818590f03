"""The options of the solvers: checked once, and then passed on as one record."""

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxot.core.checks import (
    Maybe,
    as_array,
    as_count,
    as_scalar,
    given_or,
    positive,
    require_choice,
)
from jaxot.core.numerics import ByType
from jaxot.core.status import Fault, Faults, any_fault
from jaxot.core.trees import is_traced, pytree, static
from jaxot.costs.forms import Form, Stored
from jaxot.engine.driver import Stage, Step, stage
from jaxot.engine.implicit import DIFF_MODES
from jaxot.engine.paper import kr_step, lb_step, ne_step, sk_step
from jaxot.engine.path import Path
from jaxot.engine.tuned import tuned_step

TOL = ByType(float32=1e-4, float64=1e-8)  # The default error: about half of the type's digits.
LOOSEST_TOL = 1e-2  # How far rounding may loosen that. Beyond it a plan is of no use.
REL_EPSILON = 0.05  # The default epsilon, in spreads. OTT-JAX takes that share of its own scale.

_COUNTS = ("max_steps", "support_updates")
_NUMBERS = ("epsilon", "tol", "gap", "start_epsilon", "growth", "stage_tol", "support_threshold")

STEPS: dict[str, Step] = {
    "auto": tuned_step,
    "sk": sk_step,
    "kr": kr_step,
    "ne": ne_step,
    "lb": lb_step,
}


@pytree
class Options:
    """The keywords of all solvers, of which each takes some. None stands for the default."""

    epsilon: Any = None
    rel_epsilon: Any = REL_EPSILON
    rho: Any = None
    """One number, or one for each side."""
    mass: Any = None
    tol: Any = None
    gap: Any = None
    max_steps: Any = None
    start_epsilon: Any = None
    growth: Any = None
    stage_tol: Any = None
    support_threshold: Any = None
    support_updates: Any = None
    support: int | None = static(default=None)
    history: int | None = static(default=None)
    method: str = static(default="auto")
    diff: str = static(default="reverse")

    def checked(self, dtype: DTypeLike, methods: Collection[str] = STEPS) -> Self:
        """With numbers in the working type. This runs outside jit."""
        require_choice("method", self.method, methods)
        require_choice("diff", self.diff, DIFF_MODES)
        if self.mass is not None and self.rho is not None:
            raise ValueError("give mass or rho, not both")
        rho = _as_penalties(self.rho, dtype)
        if rho is not None and self.method in ("kr", "lb"):
            raise ValueError(f"method {self.method!r} needs exact marginals; with rho use another")
        moving = self.support_threshold, self.support_updates
        if self.support is None and any(value is not None for value in moving):
            raise ValueError("support_threshold and support_updates need the option support")
        least = {"max_steps": 0, "history": 0, "support": 1, "support_updates": 1}
        numbers = {
            name: as_count(name, value, least[name])
            if name in least
            else as_scalar(name, value, dtype)
            for name, value in vars(self).items()
            if name not in ("method", "diff", "rho")
        }
        return dataclasses.replace(self, rho=rho, **numbers)

    @property
    def is_balanced(self) -> bool:
        return self.rho is None and self.mass is None

    def filled(self, dtype: DTypeLike) -> Self:
        """For a plain call, whose program is the same whichever numbers are given."""
        types = dict.fromkeys(_NUMBERS, dtype) | dict.fromkeys(_COUNTS, "int32")
        numbers: Any = {name: Maybe.of(getattr(self, name), types[name]) for name in types}
        return dataclasses.replace(self, **numbers)

    def faults(self) -> Faults:
        """Those of the values, which may be traced."""
        floors = (self.start_epsilon, 0), (self.stage_tol, 0), (self.growth, 1)
        fine = jnp.array([given_or(value, floor + 1) > floor for value, floor in floors])
        message = "start_epsilon and stage_tol must be positive, and growth above 1"
        rho = lax.stop_gradient(jnp.min(given_or(self.rho, jnp.float32(1))))
        return [
            Fault(message, ~fine.all()),
            Fault("rho must be positive, not {:g}", ~(rho > 0), (rho.astype(jnp.float32),)),
            positive("tol", self.tol),
        ]

    @property
    def stage(self) -> Stage:
        return functools.partial(stage, step=STEPS[self.method])

    def path(self, default: Path) -> Path:
        given = {"start": self.start_epsilon, "growth": self.growth, "tol": self.stage_tol}
        return default._replace(**{k: given_or(x, getattr(default, k)) for k, x in given.items()})

    def tolerance(self, dtype: DTypeLike) -> Array:
        return lax.stop_gradient(jnp.asarray(given_or(self.tol, TOL.of(dtype)), dtype))

    def step_limit(self, cost: Form, faults: Faults, factor: int = 1, more: int = 0) -> Array:
        """0 for wrong input. The default lets the method finish on this cost, if it can."""
        entries = cost.values.size if isinstance(cost, Stored) else math.prod(cost.shape)
        usual = max(10_000, min(2_000_000, 10**10 // entries)) if self.method == "sk" else 1000
        limit = given_or(self.max_steps, factor * usual + more)
        return jnp.where(any_fault(faults), 0, jnp.asarray(limit, jnp.int32))


def _as_penalties(rho: Any, dtype: DTypeLike) -> Any:
    """In the simplest form that their values are known to allow."""
    if rho is None:
        return None
    rho = as_array(rho, dtype)
    if rho.shape not in ((), (2,)):
        raise ValueError(f"rho must be a scalar or a pair, not of shape {rho.shape}")
    if is_traced(rho) or len(values := np.unique(np.asarray(rho))) > 1:
        return rho
    return None if values[0] == np.inf else values.reshape(())
