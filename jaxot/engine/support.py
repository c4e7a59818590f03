"""Sparse supports that move with the potentials: the paper's SNNE-sparse."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices, reciprocal
from jaxot.core.pairs import Pairs, first_kept, is_repeat
from jaxot.core.xla import take
from jaxot.costs.forms import Form, Sparse
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.path import Run
from jaxot.spatial.search import best

_CARRYING_SHARE = 0.05
_CROWDED_RIM = 0.2
_AGEING = 10
_ROOM = 0.625


class Choice(NamedTuple):
    """The heaviest pairs of each row, as (k, n) arrays by rank."""

    pairs: Pairs
    potential: Array
    """The row potential that fits the rows."""
    cutoff: Array
    """The score of the first pair that was left out."""


def best_for_rows(problem: Problem, g: Array, k: int, sampled: bool) -> Choice:
    """Each row's k heaviest pairs under the column potential `g`, or k `sampled` by their mass."""
    cost, epsilon = problem.cost, problem.epsilon
    assert not isinstance(cost, Sparse)
    offers = weighted(g, problem.cols.weights, epsilon)
    cols, scores = (part.T for part in best(cost, offers, k + 1, epsilon if sampled else None))
    cutoff = scores[k] if len(scores) > k else jnp.full_like(scores[0], jnp.inf)
    cols, listed = cols[:k], (scores[:k] < jnp.inf) & problem.rows.live
    rows = jnp.broadcast_to(indices(cost.shape[0]), cols.shape)
    # A sampled pair that is lighter than the cutoff stands for others too.
    scores = jnp.minimum(cost.at(rows, cols) - take(offers, cols), cutoff)
    softmin = -epsilon * jax.nn.logsumexp(jnp.where(listed, -scores / epsilon, -jnp.inf), 0)
    return Choice((rows, cols, listed), problem.rows.fitted(softmin, epsilon), cutoff)


def weighted(potential: Array, weights: Array, epsilon: Array) -> Array:
    """The potential with the weights folded in; -inf for padding."""
    return potential + epsilon * jnp.log(weights)


def best_pairs(
    problem: Problem, g: Array, k: int, sampled: bool, f: Array | None = None
) -> tuple[Pairs, Choice, Choice]:
    """The choices of the rows and of the columns, and their pairs as (k, n + m) arrays by rank."""
    by_rows = best_for_rows(problem, g, k, sampled)
    by_cols = best_for_rows(problem.T, by_rows.potential if f is None else f, k, sampled)
    cols, rows, listed = by_cols.pairs
    both = zip(by_rows.pairs, (rows, cols, listed), strict=True)
    ranks = [[jnp.pad(side, ((0, k - len(side)), (0, 0))) for side in part] for part in both]
    rows, cols, listed = (jnp.concatenate(part, axis=1) for part in ranks)
    return (rows, cols, listed), by_rows, by_cols


def union(cost: Form, groups: list[Pairs], capacity: int) -> tuple[Sparse, Array]:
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
    log_chance: Array
    """Of each pair to have been sampled."""
    rim: Array
    carrying: Array
    stale: Array
    epsilon: Array
    """At which the pairs were chosen."""

    @classmethod
    def empty(cls, cost: Form, k: int) -> "Support":
        n, m = cost.shape
        capacity = min(n * m, int(_ROOM * k * (n + m)))
        nowhere, none = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, bool)
        forbidden = jnp.full(capacity, jnp.inf, cost.dtype)
        unused = Sparse(nowhere, nowhere, forbidden, (n, m))
        return cls(unused, jnp.zeros_like(forbidden), none, none, jnp.array(True), forbidden[0])

    def restrict(self, problem: Problem) -> Problem:
        """The problem on these pairs, each weighted up to stand for those that were not sampled."""
        values = self.cost.values + problem.epsilon * self.log_chance
        return dataclasses.replace(problem, cost=dataclasses.replace(self.cost, values=values))

    def moved(self, problem: Problem, g: Array, k: int) -> "Support":
        """Keep the pairs that carry the plan, and add a sample of the others by their mass.

        That is the best k where epsilon is small. Among duplicates and in dense clusters, where
        the best k of all rows would be the same few columns, it stays a fair picture of the plan.
        """
        assert not isinstance(problem.cost, Sparse)
        (rows, cols, listed), by_rows, by_cols = best_pairs(problem, g, k, sampled=True)
        half = (k + 1) // 2
        groups = [
            (rows[:half], cols[:half], listed[:half]),
            (self.cost.rows, self.cost.cols, self.carrying),
            (rows[half:], cols[half:], listed[half:]),
        ]
        cost, places = union(problem.cost, groups, len(self.rim))
        epsilon = problem.epsilon

        def log_chance(cost: Array, row: Any, col: Any) -> Array:
            either = jnp.logaddexp(
                (row[1] + col[0] - cost) / epsilon, (col[1] + row[0] - cost) / epsilon
            )
            return jnp.where(cost < jnp.inf, jnp.minimum(either, 0), 0)

        row = weighted(by_rows.potential, problem.rows.weights, epsilon), by_rows.cutoff
        col = weighted(g, problem.cols.weights, epsilon), by_cols.cutoff
        kept = (places >= rows[:half].size) & (places < rows[:half].size + len(self.rim))
        chances = jnp.where(kept, 0, cost.map(log_chance, row, col).values)
        return self._replace(
            cost=cost,
            log_chance=chances,
            epsilon=epsilon,
            rim=(places >= rows[:half].size) | (chances < 0),
        )


def on_moving_support(
    run: Run, problem: Problem, progress: Progress, support: Support, k: int
) -> tuple[Progress, Support]:
    """Run a stage on the support, after moving that if the last stage found it wanting."""
    g = progress.dual.potentials(problem.epsilon)[1]
    # Parts of the plan drift apart unseen once no pair in the support links them.
    old = problem.epsilon * _AGEING < support.epsilon
    support = lax.cond(support.stale | old, lambda: support.moved(problem, g, k), lambda: support)
    restricted = support.restrict(problem)
    progress = run(restricted, progress)
    share = shares(restricted, progress.dual)
    crowded = jnp.sum(share, where=support.rim) > _CROWDED_RIM * share.sum()
    return progress, support._replace(
        carrying=share > _CARRYING_SHARE, stale=crowded | ~progress.converged
    )
