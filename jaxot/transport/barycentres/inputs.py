"""The inputs of a barycentre, which may differ in size: checked, and stacked as one problem."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.checks import as_array, as_vector, not_negative
from jaxot.core.numerics import ratio
from jaxot.core.status import Fault, Faults, Status
from jaxot.costs.forms import Sparse
from jaxot.costs.inputs import TOTALS_SLACK, Checked, shape_and_type, to_form
from jaxot.costs.stack import Stack
from jaxot.costs.types import Points


def stacked(arrays: Sequence[Any]) -> Any:
    """With the first axes padded to the longest. NumPy arrays stay on the host."""
    xp: Any = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
    size = max(map(len, arrays))
    return xp.stack([xp.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in arrays])


class Inputs(NamedTuple):
    """(k, n) masses, padded with zeros, and (k,) weights."""

    masses: Array
    weights: Array

    @classmethod
    def checked(cls, masses: Any, weights: Any, sizes: Sequence[int], dtype: Any) -> Self:
        """This runs outside jit."""
        if len(masses) != len(sizes) or not len(sizes) or not all(sizes):
            raise ValueError(
                f"a barycentre needs masses for each input, and a point in each: there are "
                f"{len(masses)} masses for inputs of sizes {list(sizes)}"
            )
        if isinstance(masses, Sequence) or np.shape(masses)[1:] != (max(sizes),):
            named = zip((f"masses[{k}]" for k in range(len(sizes))), masses, sizes, strict=True)
            masses = stacked([as_vector(*each, dtype) for each in named])
        weights = np.full(len(sizes), 1 / len(sizes)) if weights is None else weights
        return cls(as_array(masses, dtype), as_vector("weights", weights, len(sizes), dtype))

    def resolved(self) -> tuple[Self, Array, Faults]:
        """With all totals 1; the total of an input's masses; and what is wrong with the values."""
        masses, weights = (jnp.where(part > 0, part, 0) for part in self)
        used = weights > 0
        masses = jnp.where(used[:, None], masses, 0)
        totals, shares = masses.sum(1), weights / weights.sum()
        least = lax.stop_gradient(totals).min(where=used, initial=jnp.inf)
        most = lax.stop_gradient(totals).max()
        mismatch = "the inputs' totals differ, from {:.9g} to {:.9g}; divide each by its sum"
        faults = [
            not_negative("masses", jnp.where(used[:, None], self.masses, 0)),
            not_negative("weights", self.weights),
            Fault(
                "all the weights, or all the masses of an input, are zero",
                ~used.any() | (least == 0),
            ),
        ]
        differ = (most - least > TOTALS_SLACK * most) & ~jnp.stack([f.found for f in faults]).any()
        faults.append(Fault(mismatch, differ, (least, most), Status.MASS_MISMATCH))
        return type(self)(ratio(masses, totals[:, None]), shares), jnp.sum(shares * totals), faults

    @property
    def together(self) -> Array:
        """The masses of all inputs in a row, each times its weight."""
        return (self.weights[:, None] * self.masses).ravel()


def stacked_costs(costs: list[Checked], live: Array, sides: Any) -> tuple[Stack, Faults]:
    """From the support to each input, whose (k, n) points are `live`. One cost serves all."""
    first, count = costs[0], len(live)
    faults: Faults = []
    if len(costs) == 1:
        form, faults = _form(first, live.any(0), sides)
        return Stack(form, count, is_shared=True), faults
    together: Any
    if all(isinstance(c, Points) and _is_like(c, first) for c in costs):
        together = jax.tree.map(lambda *leaves: stacked(leaves), *costs)
    else:
        forms = [_form(c, own[: _rows(c)], None) for c, own in zip(costs, live, strict=True)]
        dense = [f.todense(jnp.inf) if isinstance(f, Sparse) else f.todense() for f, _ in forms]
        together, faults = stacked([d.T for d in dense]), [f for _, own in forms for f in own]
    form, more = jax.vmap(functools.partial(_form, sides=None))(together, live)
    return Stack(form, count), faults + jax.tree.map(jnp.any, more)


def _is_like(cost: Points, other: Any) -> bool:
    is_alike = cost.metric == other.metric and np.shape(cost.x)[1] == np.shape(other.x)[1]
    return is_alike and not cost.constants and np.shape(cost.y) == np.shape(other.y)


def _rows(cost: Checked) -> int:
    return shape_and_type(cost)[0]


def _form(cost: Checked, live: Array, sides: Any) -> tuple[Any, Faults]:
    form, faults = to_form(cost, live, jnp.ones(shape_and_type(cost)[1], bool), sides=sides)
    return form.T, faults
