"""Sparse supports that move with the potentials: the paper's SNNE-sparse."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take
from jaxot.core.numerics import indices, reciprocal
from jaxot.core.pairs import Pairs, first_kept, is_repeat
from jaxot.core.trees import pytree, static
from jaxot.costs.forms import Form, Sparse
from jaxot.engine.driver import Progress, Stage
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal
from jaxot.spatial.search import best

_CARRYING_SHARE = 0.05  # Of a line, for a pair to stay. On DOTmark 0.02 to 0.1 take equal steps.
_CROWDED_RIM = 0.2  # The worst pairs' mass that moves a support. 0.1 and 0.4 slow DOTmark.
_AGEING = 10  # The fall of epsilon after which it moves anyway: about two stages.
_ROOM = 0.625  # Slots for each pair that is chosen. Rows and columns mostly choose alike.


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
    offers = weighted(g, problem.cols, epsilon)
    found = best(cost, offers, k + 1, epsilon if sampled else None, problem.rows.live, sampled)
    cols, scores = found.cols.T, found.scores.T
    cutoff = scores[k] if len(scores) > k else jnp.full_like(scores[0], jnp.inf)
    cols, listed = cols[:k], (scores[:k] < jnp.inf) & problem.rows.live
    rows = jnp.broadcast_to(indices(cost.shape[0]), cols.shape)
    # A sampled pair that is lighter than the cutoff stands for others too.
    scores = jnp.minimum(cost.at(rows, cols) - take(offers, cols), cutoff)
    softmin = -epsilon * jax.nn.logsumexp(jnp.where(listed, -scores / epsilon, -jnp.inf), 0)
    return Choice((rows, cols, listed), problem.rows.fitted(softmin, epsilon), cutoff)


def weighted(potential: Array, side: Marginal, epsilon: Array) -> Array:
    """The potential with the weights folded in; -inf for padding."""
    return potential + epsilon * jnp.log(side.weights)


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


@pytree
class Support:
    """The pairs in use. Mass on the `rim`, the worst of them, shows that others are missing."""

    cost: Sparse
    log_chance: Array
    """Of each pair to have been sampled."""
    rim: Array
    carrying: Array
    stale: Array
    epsilon: Array
    """At which the pairs were chosen."""
    k: int = static()
    """The pairs that each line chooses."""

    @classmethod
    def empty(cls, cost: Form, k: int) -> "Support":
        n, m = cost.shape
        capacity = min(n * m, int(_ROOM * k * (n + m)))
        nowhere, none = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, bool)
        forbidden = jnp.full(capacity, jnp.inf, cost.dtype)
        unused = Sparse(nowhere, nowhere, forbidden, (n, m))
        return cls(unused, jnp.zeros_like(forbidden), none, none, jnp.array(True), forbidden[0], k)

    def restrict(self, problem: Problem) -> Problem:
        """The problem on these pairs, each weighted up to stand for those that were not sampled."""
        return problem.on(self.cost.holding(self.cost.values + problem.epsilon * self.log_chance))

    def stage(self, run: Stage, problem: Problem, progress: Progress) -> tuple[Progress, "Support"]:
        """Run a stage on the support, after moving that if the last stage found it wanting."""
        g = progress.dual.potentials(problem.epsilon)[1]
        # Parts of the plan drift apart unseen once no pair in the support links them.
        old = problem.epsilon * _AGEING < self.epsilon
        support = lax.cond(self.stale | old, lambda: self.moved(problem, g), lambda: self)
        restricted = support.restrict(problem)
        progress = run(restricted, progress)
        plan, inverses = restricted.plan(progress.dual).stored(), map(reciprocal, problem.weights)
        share = plan.map(lambda mass, a, b: mass * jnp.maximum(a, b), *inverses).values
        crowded = jnp.sum(share, where=support.rim) > _CROWDED_RIM * share.sum()
        carrying, stale = share > _CARRYING_SHARE, crowded | ~progress.converged
        return progress, dataclasses.replace(support, carrying=carrying, stale=stale)

    def moved(self, problem: Problem, g: Array) -> "Support":
        """Keep the pairs that carry the plan, and add a sample of the others by their mass.

        That is the best k where epsilon is small. Among duplicates and in dense clusters, where
        the best k of all rows would be the same few columns, it stays a fair picture of the plan.
        """
        (rows, cols, listed), by_rows, by_cols = best_pairs(problem, g, self.k, sampled=True)
        half = (self.k + 1) // 2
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

        row = weighted(by_rows.potential, problem.rows, epsilon), by_rows.cutoff
        col = weighted(g, problem.cols, epsilon), by_cols.cutoff
        kept = (places >= rows[:half].size) & (places < rows[:half].size + len(self.rim))
        chances = jnp.where(kept, 0, cost.map(log_chance, row, col).values)
        rim = (places >= rows[:half].size) | (chances < 0)
        return dataclasses.replace(self, cost=cost, log_chance=chances, epsilon=epsilon, rim=rim)
