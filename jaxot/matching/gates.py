"""Gates: huge costs and limits that an assignment must pay, and that round its other costs away.

Lowering all gates by one amount does not change which matching is best among those that pay as
many of them. So a second solve finds that matching with the gates as low as they can go.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import at_once, highest, lowest
from jaxot.costs.forms import Form, Stored
from jaxot.engine.gauge import dwarfs
from jaxot.matching.problem import MatchingProblem


class Gates(NamedTuple):
    """Costs and prices of this `sign`, from the size `least` up. They move to `level`."""

    sign: Array
    least: Array
    level: Array
    lowest_other: Array  # The size of the most negative other cost, or 0.

    @classmethod
    def none(cls, like: Array) -> "Gates":
        one = jnp.ones((), like.dtype)
        return cls(one, one * jnp.inf, one * jnp.inf, 0 * one)

    @classmethod
    def suspected(cls, problem: MatchingProblem, paid: Array) -> "Gates":
        """About the largest of the `charges` of a matching if they dwarf the rest, or else none."""
        high, low = at_once(("max", paid), ("min", paid))
        largest = jnp.where(high >= -low, high, low)
        least = jnp.abs(largest) / 2
        if problem.fixed_costs:
            limit = problem.row_price + (0 if problem.col_price is None else problem.col_price)
            least = jnp.where(largest == limit, jnp.abs(limit), 0)
        gates = cls.none(largest)._replace(sign=jnp.where(largest < 0, -1, jnp.ones_like(least)))
        found = dwarfs(least, gates._replace(least=least).others(paid))
        return gates._replace(least=jnp.where(found, least, jnp.inf))

    def located(self, problem: MatchingProblem, paid: Array) -> "Gates":
        """Suspected gates, with the least of all such costs, paid or not."""

        def size(values: Array, *_: None) -> Array:
            return jnp.where(self.holds(values), self.sign * values, jnp.inf)

        least = lowest(size(paid))
        if not problem.fixed_costs:
            least = jnp.minimum(least, _least_entry(problem.cost.map(size)))
        others = problem.cost.map(lambda c, *_: jnp.where(self.holds(c), 0, c))
        return Gates(self.sign, least, least, jnp.maximum(-_least_entry(others), 0))

    def holds(self, values: Array) -> Array:
        return self.sign * values >= self.least

    def others(self, paid: Array) -> Array:
        """The size of the other costs that matter."""
        return jnp.maximum(highest(jnp.where(self.holds(paid), 0, abs(paid))), self.lowest_other)

    def lowered(self, problem: MatchingProblem) -> MatchingProblem:
        """The problem with its gates at `level`."""
        cost, numbers = problem.cost, (self.sign, self.least, self.level)
        return dataclasses.replace(
            problem,
            cost=cost if problem.fixed_costs else cost.revalued(_lowered, *numbers),
            row_price=_lowered(problem.row_price, *numbers),
            col_price=None if problem.col_price is None else _lowered(problem.col_price, *numbers),
        )


def _least_entry(cost: Form) -> Array:
    return lowest(cost.values.ravel() if isinstance(cost, Stored) else cost.min(1))


def _lowered(value: Array, sign: Array, least: Array, level: Array) -> Array:
    is_gate = (sign * value >= least) & (level < least)
    return jnp.where(is_gate, (value - sign * least) + sign * level, value)
