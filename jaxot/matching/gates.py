"""Gates: huge costs and limits that an assignment must pay, and that round its other costs away.

Lowering all gates by one amount does not change which matching is best among those that pay as
many of them. So a second solve finds that matching with the gates as low as they can go.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.costs.blockwise import Blockwise
from jaxot.costs.metrics import is_builtin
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
        largest = jnp.where(paid.max() >= -paid.min(), paid.max(), paid.min())
        least = jnp.abs(largest) / 2
        if _has_fixed_costs(problem):
            limit = problem.row_price + (0 if problem.col_price is None else problem.col_price)
            least = jnp.where(largest == limit, jnp.abs(limit), 0)
        gates = cls.none(largest)._replace(sign=jnp.where(largest < 0, -1, jnp.ones_like(least)))
        found = dwarfs(least, gates._replace(least=least).others(paid))
        return gates._replace(least=jnp.where(found, least, jnp.inf))

    def located(self, problem: MatchingProblem, paid: Array) -> "Gates":
        """Suspected gates, with the least of all such costs, paid or not."""
        least = jnp.where(self.holds(paid), self.sign * paid, jnp.inf).min()
        if not _has_fixed_costs(problem):
            sizes = problem.cost.map(lambda c, *_: jnp.where(self.holds(c), self.sign * c, jnp.inf))
            least = jnp.minimum(least, sizes.min(1).min())
        others = problem.cost.map(lambda c, *_: jnp.where(self.holds(c), 0, c))
        return Gates(self.sign, least, least, jnp.maximum(-others.min(1).min(), 0))

    def holds(self, values: Array) -> Array:
        return self.sign * values >= self.least

    def others(self, paid: Array) -> Array:
        """The size of the other costs that matter."""
        return jnp.maximum(jnp.where(self.holds(paid), 0, jnp.abs(paid)).max(), self.lowest_other)

    def lowered(self, problem: MatchingProblem) -> MatchingProblem:
        """The problem with its gates at `level`."""
        cost, numbers = problem.cost, (self.sign, self.least, self.level)
        return dataclasses.replace(
            problem,
            cost=cost if _has_fixed_costs(problem) else cost.revalued(_lowered, *numbers),
            row_price=_lowered(problem.row_price, *numbers),
            col_price=None if problem.col_price is None else _lowered(problem.col_price, *numbers),
        )


def _has_fixed_costs(problem: MatchingProblem) -> bool:
    """Distances keep their form, which the pruned search needs. Only a limit is their gate."""
    return isinstance(problem.cost, Blockwise) and is_builtin(problem.cost.metric)


def _lowered(value: Array, sign: Array, least: Array, level: Array) -> Array:
    is_gate = (sign * value >= least) & (level < least)
    return jnp.where(is_gate, (value - sign * least) + sign * level, value)
