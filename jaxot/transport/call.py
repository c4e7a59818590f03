"""The arguments of `solve`, `divergence` and `emd`: checked once, and passed on as one record."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jaxot.core.buckets import buckets, padded
from jaxot.core.checks import Maybe, as_vector
from jaxot.core.status import Faults
from jaxot.core.trees import pytree
from jaxot.costs.forms import Form
from jaxot.costs.inputs import Cost, as_cost, as_start, resolve_weights, shape_and_type, to_form
from jaxot.costs.padding import padded_cost
from jaxot.costs.types import Edges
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

    @classmethod
    def checked(
        cls, cost: Cost, a: Any, b: Any, init: Any, options: Options, methods: Any = STEPS
    ) -> Self:
        """This runs outside jit."""
        cost = as_cost(cost, a)
        n, m, dtype = shape_and_type(cost)
        if not n or not m:
            raise ValueError(f"transport needs a point on each side, not {n} and {m}")
        if options.support is not None and isinstance(cost, Edges):
            raise ValueError("Edges are their own support: leave out the option support")
        a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
        init = as_start(init, ("f", "g"), n, m, dtype)
        return cls(cost, a, b, init, options.checked(dtype, methods))

    @property
    def weighted(self) -> bool:
        return self.a is not None or self.b is not None

    def padded(self) -> Self:
        """This call at the size of its bucket, with all that is optional filled in."""
        n, m, dtype = shape_and_type(self.cost)
        rows, cols = buckets(n, m)
        a, b = filled_weights(self.a, self.b, n, m, dtype)
        return dataclasses.replace(
            self,
            cost=padded_cost(self.cost, rows, cols),
            a=padded(a, rows),
            b=padded(b, cols),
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
        a, b, faults = resolve_weights(self.a, self.b, (n, m), dtype, self.options.rho is None)
        form, cost_faults = to_form(self.cost, a > 0, b > 0)
        return form, a, b, faults + cost_faults + self.options.faults()


def filled_weights(a: Any, b: Any, n: int, m: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Both sides' weights for a plain call. Those left out are uniform."""
    a = _uniform(n, b, dtype) if a is None else a
    return a, _uniform(m, a, dtype) if b is None else b


def _uniform(size: int, other: Any, dtype: np.dtype) -> np.ndarray:
    """Equal weights with the total of the `other` side, or else 1."""
    total = 1 if other is None else np.fmax(np.asarray(other), 0).sum(dtype=np.float64)
    return np.full(size, total / size, dtype)
