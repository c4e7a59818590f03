"""Sparse supports that move with the potentials: the paper's SNNE-sparse."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.balancing.driver import Progress, Run
from jaxot.balancing.kernel import Dual, Problem
from jaxot.balancing.linear import reciprocal
from jaxot.costs.forms import Blockwise, Dense, Sparse, take
from jaxot.costs.pairs import first_kept, is_repeat
from jaxot.costs.search import best

Pairs = tuple[Array, Array, Array]
"""Rows, columns, and which of those slots hold a pair."""

_JITTER = 2.0
_CARRYING_SHARE = 0.05
_CROWDED_RIM = 0.01
_ROOM = 0.625


def best_for_rows(problem: Problem, g: Array, k: int, jitter: Array | None) -> tuple[Pairs, Array]:
    """Each row's k heaviest pairs, as (k, n) arrays, and the row potential that they give."""
    cost, epsilon = problem.cost, problem.epsilon
    assert not isinstance(cost, Sparse)
    weighted = g + epsilon * jnp.log(problem.cols.weights)
    cols, scores = (part.T for part in best(cost, weighted, k, jitter))
    rows = jnp.broadcast_to(jnp.arange(cost.shape[0], dtype=jnp.int32), cols.shape)
    listed = (scores < jnp.inf) & problem.rows.live
    exponents = jnp.where(listed, (take(weighted, cols) - cost.at(rows, cols)) / epsilon, -jnp.inf)
    return (rows, cols, listed), problem.rows.fitted(
        -epsilon * jax.nn.logsumexp(exponents, 0), epsilon
    )


def best_pairs(problem: Problem, g: Array, k: int, jitter: Array | None = None) -> Pairs:
    """The k heaviest pairs of each row and each column, as (k, n + m) arrays by rank."""
    by_rows, f = best_for_rows(problem, g, k, jitter)
    (cols, rows, listed), _ = best_for_rows(problem.T, f, k, jitter)
    both = zip(by_rows, (rows, cols, listed), strict=True)
    ranks = [[jnp.pad(side, ((0, k - len(side)), (0, 0))) for side in part] for part in both]
    rows, cols, listed = (jnp.concatenate(part, axis=1) for part in ranks)
    return rows, cols, listed


def union(cost: Dense | Blockwise, groups: list[Pairs], capacity: int) -> tuple[Sparse, Array]:
    """The first `capacity` distinct pairs of `groups`, and where in them each was first listed."""
    rows, cols, listed = (
        jnp.concatenate([group[part].ravel() for group in groups]) for part in range(3)
    )
    places, filled = first_kept(listed & ~is_repeat(rows, cols, listed), capacity)
    rows, cols = take(rows, places), take(cols, places)
    return Sparse(rows, cols, jnp.where(filled, cost.at(rows, cols), jnp.inf), cost.shape), places


def shares(problem: Problem, dual: Dual) -> Array:
    """For a sparse problem, how much of the most that it could carry each pair does."""
    a, b = reciprocal(problem.rows.weights), reciprocal(problem.cols.weights)
    plan = problem.plan(dual).map(lambda mass, a, b: mass * jnp.maximum(a, b), a, b)
    assert isinstance(plan, Sparse)
    return plan.values


class Support(NamedTuple):
    """The pairs in use. Mass on the `rim`, the worst of them, shows that others are missing."""

    cost: Sparse
    rim: Array
    carrying: Array
    stale: Array

    @classmethod
    def empty(cls, cost: Dense | Blockwise, k: int) -> "Support":
        n, m = cost.shape
        capacity = min(n * m, int(_ROOM * k * (n + m)))
        nowhere, none = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, bool)
        forbidden = jnp.full(capacity, jnp.inf, cost.dtype)
        return cls(Sparse(nowhere, nowhere, forbidden, (n, m)), none, none, jnp.array(True))

    def restrict(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, cost=self.cost)

    def moved(self, problem: Problem, g: Array, k: int) -> "Support":
        """Keep the pairs that carry the plan, and add the best ones.

        Jitter spreads rows over their ties, which would otherwise all crowd onto the same k.
        """
        assert not isinstance(problem.cost, Sparse)
        rows, cols, listed = best_pairs(problem, g, k, _JITTER * problem.epsilon)
        half = (k + 1) // 2
        groups = [
            (rows[:half], cols[:half], listed[:half]),
            (self.cost.rows, self.cost.cols, self.carrying),
            (rows[half:], cols[half:], listed[half:]),
        ]
        cost, places = union(problem.cost, groups, len(self.rim))
        return self._replace(cost=cost, rim=places >= rows[:half].size)


def on_moving_support(
    run: Run, problem: Problem, progress: Progress, support: Support, k: int
) -> tuple[Progress, Support]:
    """Run a stage on the support, after moving that if the last stage found it wanting."""
    g = progress.dual.potentials(problem.epsilon)[1]
    support = lax.cond(support.stale, lambda: support.moved(problem, g, k), lambda: support)
    restricted = support.restrict(problem)
    progress = run(restricted, progress)
    share = shares(restricted, progress.dual)
    crowded = jnp.sum(share, where=support.rim) > _CROWDED_RIM * share.sum()
    return progress, support._replace(
        carrying=share > _CARRYING_SHARE, stale=crowded | ~progress.converged
    )
