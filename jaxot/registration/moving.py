"""The path on a sparse support that moves with the potentials: the paper's SNNE-sparse."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import matmul
from jaxot.core.trees import pytree, static
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Sparse
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Problem
from jaxot.engine.multiscale import sparse_start
from jaxot.engine.order import Order
from jaxot.engine.support import Support
from jaxot.registration.annealing import AllPairs, judged, newton
from jaxot.registration.geometry import Cloud
from jaxot.registration.models import Model
from jaxot.registration.path import Balanced, Limits, Tuning, Walk
from jaxot.spatial.kdtree import kd_order

_MOVES = 3
_START_STEPS = 2000


class _Pairs(NamedTuple):
    """The support, whether mass presses on its rim, and its moves since the pose came to rest."""

    support: Support
    crowded: Array
    moves: Array


@pytree
class MovingPairs(AllPairs):
    """About `k` pairs a point."""

    orders: tuple[Array, Array] = dataclasses.field(kw_only=True)
    k: int = static(kw_only=True)

    @staticmethod
    def of(
        model: Model, features: Array, weights: Array, target: Cloud, points: Array, k: int
    ) -> "MovingPairs":
        orders = kd_order(points), kd_order(target.points)
        return MovingPairs(model, features, weights, target, orders=orders, k=k)

    def _cost(self, pose: Array) -> Blockwise:
        return Blockwise(matmul(self.features, pose), self.target.points, orders=self.orders)

    def _listed(self, pose: Array, pairs: _Pairs) -> Sparse:
        return pairs.support.cost.from_form(self._cost(pose))

    def problem(self, pose: Array, tuning: Tuning, support: _Pairs) -> Problem:  # type: ignore[override]
        return self.between(self._listed(pose, support), tuning)

    def resume(self, walk: Walk, last: Array, limits: Limits) -> Walk:
        """Go on from a walk on clusters, with potentials that are sharp enough for a support."""
        cost, order = self._cost(walk.pose), Order(*self.orders)
        problem = order.problem(self.between(cost, walk.tuning._replace(epsilon=last)))
        progress, path = sparse_start(problem, jnp.int32(_START_STEPS) * (limits.max_steps > 0))
        g = order.restored(None, progress.dual.g)[1]
        tuning = walk.tuning._replace(epsilon=jnp.maximum(path.first, last))
        pairs = _Pairs(Support.empty(cost, self.k), jnp.array(False), jnp.int32(0))
        return walk.resumed(len(self.weights), g, tuning)._replace(support=pairs)

    def balance(self, pose: Array, tuning: Tuning, walk: Walk, tol: Array) -> Balanced:
        pairs, problem = walk.support, self.between(self._cost(pose), tuning)
        support = dataclasses.replace(pairs.support, cost=self._listed(pose, pairs))
        progress, support = support.stage(
            lambda restricted, progress: newton(restricted, progress, walk.move, tol),
            problem,
            Progress.at(problem, walk.dual.potentials(walk.tuning.epsilon)[1]),
        )
        dual, usable, accurate, _ = judged(progress, tol)
        # A support that is too small would move for ever. Once the pose rests, it may a few times.
        resting = (tuning.epsilon == walk.tuning.epsilon) & (walk.move**2 < 1e-2 * tuning.epsilon)
        moves = jnp.where(resting, pairs.moves + pairs.support.stale, 0)
        stale = ~usable | (support.stale & (moves < _MOVES))
        pairs = _Pairs(
            dataclasses.replace(support, stale=stale), support.stale & progress.converged, moves
        )
        return Balanced(dual, usable, accurate & ~stale, pairs)
