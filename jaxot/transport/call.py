"""The arguments of `solve`, `divergence` and `emd`: checked once, and passed on as one record."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.buckets import buckets, padded
from jaxot.core.checks import Maybe, as_vector, positive
from jaxot.core.status import Fault, Faults, any_fault
from jaxot.core.trees import pytree, static
from jaxot.costs.forms import Form
from jaxot.costs.inputs import (
    TOTALS_SLACK,
    Cost,
    as_cost,
    as_points,
    as_start,
    may_forbid,
    on_cells,
    resolve_weights,
    shape_and_type,
    to_form,
)
from jaxot.costs.padding import padded_cost
from jaxot.costs.space import Space
from jaxot.costs.types import Edges, Grid, Points
from jaxot.engine.attempts import Effort, escalate
from jaxot.engine.options import STEPS, Options


@pytree
class Call:
    """Shapes and types are known to be right. Weights and the column potential are optional."""

    cost: Any
    a: Array | None
    b: Array | None
    init: Any
    options: Options
    space: Space | None = None
    """That of `Points`. Only the result needs it, so padding drops it."""
    sides: tuple[int, ...] | None = static(default=None)
    """Those of a grid whose kernel is to be applied an axis at a time. It is not padded."""

    @classmethod
    def checked(
        cls, cost: Cost, a: Any, b: Any, init: Any, options: Options, methods: Any = STEPS
    ) -> Self:
        """This runs outside jit."""
        a, b = on_cells(cost, a), on_cells(cost, b)
        has_points = isinstance(cost, Points | Grid)
        cost, space = as_points(cost, a) if has_points else (as_cost(cost), None)  # type: ignore[arg-type]
        n, m, dtype = shape_and_type(cost)
        if not n or not m:
            raise ValueError(f"transport needs a point on each side, not {n} and {m}")
        if options.support is not None and isinstance(cost, Edges):
            raise ValueError("Edges are their own support: leave out the option support")
        a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
        init = as_start(init, ("f", "g"), n, m, dtype)
        return cls(cost, a, b, init, options.checked(dtype, methods), space)

    @property
    def weighted(self) -> bool:
        return self.a is not None or self.b is not None

    @property
    def forbids(self) -> bool:
        """Whether an exact solver may meet forbidden pairs, as that of two reservoirs is."""
        return may_forbid(self.cost) or self.options.mass is not None

    def padded(self) -> Self:
        """This call at the size of its bucket, with all that is optional filled in."""
        n, m, dtype = shape_and_type(self.cost)
        rows, cols = (n, m) if self.sides else buckets(n, m)
        a, b = filled_weights(self.a, self.b, n, m, dtype)
        return dataclasses.replace(
            self,
            cost=padded_cost(self.cost, rows, cols),
            a=padded(a, rows),
            b=padded(b, cols),
            space=None,
            init=Maybe.padded(self.init, cols, dtype),
            options=self.options.filled(dtype),
        )

    def answer(self, core: Callable[..., tuple[Any, Any]], pivots: bool = False) -> Any:
        """The result of a jitted core. Listed pairs mostly need their pattern searched."""
        first = Effort(search=isinstance(self.cost, Edges), retry=False, pivots=pivots)
        return escalate(lambda effort: core(self, effort=effort), first, self)

    def resolved(self) -> tuple[Form, Array, Array, Faults]:
        """The form of the cost, both weights, and what is wrong with any value."""
        n, m, dtype = shape_and_type(self.cost)
        rho, mass = self.options.rho, self.options.mass
        balanced = mass is None if rho is None else jnp.all(rho == jnp.inf)
        a, b, faults = resolve_weights(self.a, self.b, (n, m), dtype, balanced)
        faults += [] if mass is None else _mass_faults(mass, a, b, any_fault(faults))
        form, cost_faults = to_form(self.cost, a > 0, b > 0, sides=self.sides)
        return form, a, b, faults + cost_faults + self.options.faults()


def moved_mass(mass: Array, a: Array, b: Array) -> Array:
    """`mass`, without any rounding by which it exceeds a total."""
    return mass - lax.stop_gradient(jnp.maximum(mass - jnp.minimum(a.sum(), b.sum()), 0))


def _mass_faults(mass: Array, a: Array, b: Array, wrong_weights: Array) -> Faults:
    numbers = lax.stop_gradient((mass, a.sum(), b.sum()))
    too_much = (mass > (1 + TOTALS_SLACK) * jnp.minimum(*numbers[1:])) & ~wrong_weights
    message = "mass {:.9g} exceeds a total: {:.9g} for the rows and {:.9g} for the columns"
    return [positive("mass", mass), Fault(message, too_much, numbers)]


def filled_weights(a: Any, b: Any, n: int, m: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Both sides' weights for a plain call. Those left out are uniform."""
    a = _uniform(n, b, dtype) if a is None else a
    return a, _uniform(m, a, dtype) if b is None else b


def _uniform(size: int, other: Any, dtype: np.dtype) -> np.ndarray:
    """Equal weights with the total of the `other` side, or else 1."""
    total = 1 if other is None else np.fmax(np.asarray(other), 0).sum(dtype=np.float64)
    return np.full(size, total / size, dtype)
