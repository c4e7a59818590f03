"""Two ways to a stationary plan: entropic transports, or Frank and Wolfe's exact ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxot.core.checks import Maybe
from jaxot.core.numerics import ratio, roundoff
from jaxot.core.trees import blank, pytree, static
from jaxot.core.xla import has_one_kernel
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Stored
from jaxot.costs.metrics import sqeuclidean
from jaxot.costs.types import Points
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, along_path, judged
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal, Relaxed
from jaxot.matching.simplex import Tree
from jaxot.transport.certificate import Goal
from jaxot.transport.distortion.spaces import Linearised, Matrices, Moments, Shortcut
from jaxot.transport.exact import GAP, by_simplex, emd
from jaxot.transport.solution import written_out

_SETTLED = 0.3  # The move under which a plan keeps its basin. Leaps before it doubled the rounds.
_SEARCHES = 200  # Of the simplex method in one round. The next round goes on from there.
_SINGLE = 100  # Roundings of the costs' scale that a float32 product may be off: costs exceed it.


@pytree
class Objective:
    """`alpha` times the distortion, and `1 - alpha` times the cost of the `features`."""

    spaces: Matrices | Moments
    features: Any
    alpha: Array
    a: Array
    b: Array

    @property
    def start(self) -> Array:
        return self.spaces.independent(self.a, self.b / self.b.sum())

    def linearised(self, summary: Array, shortcut: Shortcut | None = None) -> Linearised:
        return self.fused(self.spaces.linearised(summary, shortcut))

    def fused(self, own: Linearised) -> Linearised:
        """The objective's gradient, from the distortion's."""
        features, alpha = self.features, self.alpha
        if features is None:
            return own
        if all(isinstance(f, Blockwise) and f.metric is sqeuclidean for f in (own.cost, features)):
            # The cost is linear in each cloud, so one may bear a factor that has no root at 0.
            x, y = features.x - features.x[0], features.y - features.x[0]
            u, v = (
                jnp.concatenate(p, 1)
                for p in ((alpha * own.cost.x, (1 - alpha) * x), (own.cost.y, y))
            )
            rows, cols = (
                alpha * (offsets + _squares(p)) + (1 - alpha) * _squares(q) - _squares(both)
                for offsets, p, q, both in (
                    (own.rows, own.cost.x, x, u),
                    (own.cols, own.cost.y, y, v),
                )
            )
            return Linearised(Blockwise(u, v), rows, cols, own.distortion)
        cost = Dense(alpha * own.cost.todense() + (1 - alpha) * features.todense())
        return Linearised(cost, alpha * own.rows, alpha * own.cols, own.distortion)


def _squares(points: Array) -> Array:
    return jnp.sum(points**2, 1)


class Memo(NamedTuple):
    distortion: Linearised
    drift: Array
    progress: Progress
    warm: Array
    pace: Array
    """The share of a move that is made. It halves whenever a move undoes the last."""


@pytree
class Entropic(Coupling):
    """The unknown is a summary, and the next is that of the plan for its gradient."""

    objective: Objective
    epsilon: Array
    rho: Array | None
    scale: Array

    def problem(self, linearised: Linearised) -> Problem:
        a, b, (cost, rows, cols, _) = self.objective.a, self.objective.b, linearised
        if self.rho is None:
            return Problem(written_out(cost), Marginal(a), Marginal(b), self.epsilon)
        rho = jnp.broadcast_to(self.rho, (2,))
        sides = Relaxed(a, rho[0], -rows), Relaxed(b, rho[1], -cols)
        return Problem(written_out(cost), *sides, self.epsilon)

    def value(self, linearised: Linearised, dual: Dual) -> Array:
        """The objective of the plan for this gradient, less the distortion of the move to it."""
        a, b, value = self.objective.a, self.objective.b, self.problem(linearised).objective(dual)
        if self.rho is None:
            value += jnp.sum(a * linearised.rows) + jnp.sum(b * linearised.cols)
        return (
            value + self.epsilon * a.sum() * b.sum() - self.objective.alpha * linearised.distortion
        )

    def start(self, summary: Array, g: Array | None = None) -> Iterate:
        """`g` is a potential for the whole gradient."""
        none, one = blank(self.objective.spaces.linearised, summary), jnp.ones_like(self.epsilon)
        own = self.objective.fused(none)
        first = Progress.at(self.problem(own), jnp.zeros_like(own.cols) if g is None else g)
        memo = Memo(none, 0 * one, first, jnp.array(g is not None), one)
        return Iterate.start(summary, Tuning(self.epsilon), memo)._replace(planned=0 * summary)

    def linearised(self, summary: Array, before: Iterate, tol: Array) -> tuple[Linearised, Array]:
        """That of the distortion alone, and how far float32 may have moved its plan."""
        spaces, memo = self.objective.spaces, before.memo
        if isinstance(spaces, Moments) or tol.dtype == jnp.float32:
            return spaces.linearised(summary, Shortcut()), memo.drift
        rounding = _SINGLE * roundoff(np.float32(1)) * self.scale / self.epsilon
        drift = memo.drift + rounding * spaces.distance(
            summary, before.planned, self.objective.a.sum()
        )
        is_taken = spaces.is_symmetric & (drift < jnp.maximum(before.move, tol) / 2)
        shortcut = Shortcut(is_taken, before.planned, memo.distortion)
        return spaces.linearised(summary, shortcut), jnp.where(is_taken, drift, 0)

    def balance(self, summary: Array, tuning: Any, before: Iterate, tol: Array) -> Balanced:
        (last, _, progress, warm, pace), spaces = before.memo, self.objective.spaces
        distortion, drift = self.linearised(summary, before, tol)
        own, last = self.objective.fused(distortion), self.objective.fused(last)
        g = progress.dual.potentials(self.epsilon)[1] + (before.steps > 0) * last.cols - own.cols
        problem = self.problem(own)
        inner, tol = before._replace(move=before.move / self.leverage), tol / self.leverage
        end = along_path(problem, Maybe(g, warm), self.scale, inner, tol)
        best, stride = spaces.summary(problem.plan(end.dual)), summary - before.planned
        undoes = pace * jnp.sum((best - summary) * stride) < -0.7 * jnp.sum(stride**2)
        pace = jnp.where(undoes & (before.steps > 0) & ~self.may_leap(before.move), pace / 2, pace)
        memo = Memo(distortion, drift, end, jnp.array(True), pace)
        return Balanced((best, pace), memo, accurate=judged(end, tol)[1] & (drift <= tol))

    def update(self, summary: Array, tuning: Any, plan: Any) -> tuple[Array, Array]:
        best, pace = plan
        return summary + pace * (best - summary), best

    def move(self, summary: Array, best: Array, plan: Any) -> Array:
        return self.leverage * self.objective.spaces.distance(summary, best, self.objective.a.sum())

    @property
    def leverage(self) -> Array:
        return self.objective.spaces.leverage(self.scale / self.epsilon)

    def may_leap(self, move: Array) -> Array:
        return move < _SETTLED

    def trust(self, tuning: Any) -> Array:
        return jnp.full_like(self.epsilon, jnp.inf)


class Cheapest(NamedTuple):
    """The optimal plan for a gradient, with its potentials, and the basis if pivots found it."""

    plan: Stored
    f: Array
    g: Array
    certified: Array
    tree: Tree | None = None


@pytree
class Exact(Coupling):
    """The summary moves towards that of the optimal plan for its gradient, as far as pays.

    Between clouds the objective is concave, so that is all the way. The memo is that plan.
    """

    accelerated = False
    objective: Objective
    scale: Array
    is_uniform: bool = static()

    def transport(self, cost: Any, tree: Tree | None = None) -> Cheapest:
        """On a CPU, pivots from the last round's basis beat a fresh `emd`, unless that matches."""
        a, b, is_stored = self.objective.a, self.objective.b, isinstance(cost, Dense)
        may_pivot = jax.default_backend() == "cpu" and has_one_kernel()
        if is_stored and may_pivot and not (self.is_uniform and len(a) == len(b)):
            goal = Goal(jnp.asarray(GAP.of(a.dtype), a.dtype), a, b)
            (plan, f, g, _), certified, tree = by_simplex(cost, goal, jnp.int32(_SEARCHES), tree)
            return Cheapest(plan, f, g, certified, tree)
        weights = () if self.is_uniform else (a, b)
        found = emd(cost.values if is_stored else Points(cost.x, cost.y), *weights)
        return Cheapest(found._matrix(), found.f, found.g, found.converged)

    def start(self, summary: Array) -> Iterate:
        memo = blank(lambda: self.transport(self.objective.linearised(summary).cost))
        return Iterate.start(summary, Tuning(self.scale), memo)

    def balance(self, summary: Array, tuning: Any, before: Iterate, tol: Array) -> Balanced:
        cost = self.objective.linearised(summary, Shortcut()).cost
        found = self.transport(cost, before.memo.tree)
        best = self.objective.spaces.summary(found.plan)
        # A start need not meet the marginals, so the first move is whole and never the last.
        return Balanced(
            (cost, best, before.steps == 0), found, accurate=found.certified & (before.steps > 0)
        )

    def update(self, summary: Array, tuning: Any, found: Any) -> tuple[Array, Array]:
        (cost, best, is_first), spaces = found, self.objective.spaces
        if isinstance(spaces, Moments):
            return best, best
        bend = 2 * self.objective.alpha * spaces.linearised(best - summary, Shortcut()).distortion
        gap = jnp.sum(cost.values * (summary - best))
        short = summary + ratio(gap, bend).clip(0) * (best - summary)
        return jnp.where((bend > gap) & ~is_first, short, best), best

    def move(self, summary: Array, best: Array, found: Any) -> Array:
        """What the gradient promises to gain, in the costs' scale."""
        objective = self.objective
        if isinstance(objective.spaces, Moments):
            return objective.spaces.distance(summary, best, objective.a.sum())
        gain = jnp.sum(found[0].values * (summary - best))  # It may be negative by `emd`'s gap.
        return gain.clip(0) / (self.scale * objective.a.sum())
