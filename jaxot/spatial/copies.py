"""Equal points merged into the first of them, and a plan between those dealt out to them all."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import indices, summable, two_sum
from jaxot.core.pairs import first_listing, scramble
from jaxot.core.trees import State
from jaxot.core.xla import when
from jaxot.costs.forms import Sparse


class Copies(NamedTuple):
    """For each point the `first` that equals it, and its own weight. Padding equals nothing."""

    first: Array
    weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Copies":
        words = lax.bitcast_convert_type(points, jnp.uint32).reshape(len(points), -1)
        hashes = (
            scramble(words, indices(words.shape[1]), seed).sum(1, jnp.uint32) for seed in (0, 1)
        )
        first = first_listing(next(hashes), next(hashes), weights > 0)
        is_equal = jnp.all(points == take(points, first), 1)
        return cls(jnp.where(is_equal, first, indices(len(first))), weights)

    @property
    def merged(self) -> Array:
        """The weights, with those of the copies moved to the first."""
        whole = summable(self.weights)
        parts = jnp.stack([whole, self.weights - whole], 1)
        return jnp.zeros_like(parts).at[self.first].add(parts).sum(1)

    @property
    def any(self) -> Array:
        return jnp.any(self.first != indices(len(self.first)))


def dealt_out(plan: Sparse, rows: Copies, cols: Copies) -> Sparse:
    """A plan of the merged weights as one of the points' own, with a slot more for each point."""
    more = (jnp.pad(part, (0, sum(plan.shape))) for part in (plan.rows, plan.cols, plan.values))
    same = Sparse(next(more), next(more), next(more), plan.shape)
    return when(rows.any | cols.any, lambda: _to_rows(_to_rows(plan, rows).T, cols).T, same)


def _to_rows(plan: Sparse, copies: Copies) -> Sparse:
    """A row's pairs are laid end to end, and so are its copies. Each overlap is a pair."""
    pairs, masses = len(plan.values), jnp.append(plan.values, copies.weights)
    size, run = len(masses), jnp.append(2 * plan.rows, 2 * copies.first + 1)
    run, item = lax.sort_key_val(run, indices(size))
    ends = _running_sums(take(masses, item), run)
    row, high, low, place = lax.sort((run // 2, *ends, indices(size)), num_keys=3)

    follows = row == jnp.roll(row, 1).at[0].set(-1)
    lengths = (high - follows * jnp.roll(high, 1)) + (low - follows * jnp.roll(low, 1))
    names = []
    for kind in 0, 1:  # The first pair, and then the first copy, that has not yet ended.
        owner = lax.cummin(jnp.where(take(run, place) % 2 == kind, place, size - 1), reverse=True)
        lengths *= take(run, owner) == 2 * row + kind
        names.append(take(item, owner))
    cols = take(plan.cols, names[0].clip(0, pairs - 1))
    return Sparse((names[1] - pairs).clip(0), cols, jnp.maximum(lengths, 0), plan.shape)


def _running_sums(values: Array, run: Array) -> tuple[Array, Array]:
    """Within each run, by doubling. With one float and not two, copies would miss their weights."""

    def double(turn: Array, sums: State) -> State:
        before = indices(len(run)) - (1 << turn)
        joins, before = (before >= 0) & (run == take(run, before.clip(0))), before.clip(0)
        high, low = two_sum(sums.high, joins * take(sums.high, before))
        high, low = two_sum(high, low + sums.low + joins * take(sums.low, before))
        return State(high=high, low=low)

    start = State(high=values, low=jnp.zeros_like(values))
    turns = indices(len(run).bit_length())
    end = lax.scan(lambda sums, turn: (double(turn, sums), None), start, turns)[0]
    return end.high, end.low
