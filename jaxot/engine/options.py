"""The balancing methods by name, and the controls of their path."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import as_count, as_scalar
from jaxot.core.status import Fault, Faults
from jaxot.core.trees import pytree, static
from jaxot.engine.driver import Step
from jaxot.engine.paper import kr_step, lb_step, ne_step, sk_step
from jaxot.engine.path import Path
from jaxot.engine.tuned import tuned_step

LOOSEST_TOL = 1e-2
"""How far rounding may loosen a default tolerance, as a share of the mass."""

STEPS: dict[str, Step] = {
    "auto": tuned_step,
    "sk": sk_step,
    "kr": kr_step,
    "ne": ne_step,
    "lb": lb_step,
}


def default_max_steps(method: str, entries: int) -> int:
    """A step limit that lets the method finish on a matrix with this many entries, if it can."""
    return max(10_000, min(2_000_000, 10**10 // entries)) if method == "sk" else 1000


@pytree
class PathOptions:
    """The paper's controls, each None for its default."""

    start_epsilon: Array | None
    growth: Array | None
    stage_tol: Array | None
    max_steps: Array | int | None
    method: str = static()
    history: int | None = static()

    @classmethod
    def checked(
        cls, dtype: Any, method: str, max_steps: Any, history: int | None, **numbers: Any
    ) -> "PathOptions":
        scalars = {name: as_scalar(name, value, dtype) for name, value in numbers.items()}
        return cls(
            max_steps=as_count("max_steps", max_steps),
            method=method,
            history=as_count("history", history),
            **scalars,
        )

    def path(self, default: Path) -> Path:
        given: dict[str, Any] = {
            "start": self.start_epsilon,
            "growth": self.growth,
            "tol": self.stage_tol,
        }
        given = {name: value for name, value in given.items() if value is not None}
        return default._replace(**lax.stop_gradient(given))

    def faults(self) -> Faults:
        wrong = [
            ~(value > 0) for value in (self.start_epsilon, self.stage_tol) if value is not None
        ]
        wrong += [] if self.growth is None else [~(self.growth > 1)]
        message = "start_epsilon and stage_tol must be positive, and growth above 1"
        return [Fault(message, jnp.array(wrong, bool).any())]
