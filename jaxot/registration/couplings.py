"""How a pose gives a plan: on all pairs, on a moving support, or one to one.

Alternating on the first two while epsilon falls is the paper's SNNE-t and SNNE-sparse.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.checks import given_or
from jaxot.core.numerics import matmul
from jaxot.core.trees import State, pytree, select, static
from jaxot.core.xla import one_by_one
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.types import Points
from jaxot.engine import alternation
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, alternate, judged, newton
from jaxot.engine.driver import Progress
from jaxot.engine.kernel import Dual, Problem
from jaxot.engine.marginals import Marginal, Relaxed
from jaxot.engine.multiscale import sparse_start
from jaxot.engine.order import Order
from jaxot.engine.support import Support
from jaxot.matching.assignment import assign_checked
from jaxot.registration.geometry import Cloud, with_ones
from jaxot.registration.models import Model
from jaxot.registration.scene import Options, Scene
from jaxot.registration.updates import Pull, best_pose, optimised_pose

_WIDEST = 0.1  # The first epsilon, in squared radii, which hides a shape's details. Not tuned.
_LOWERING = 0.4  # Of epsilon, from stage to stage. Not tuned, but a third suits `solve`.
_STEPS_A_STAGE = 8  # The most updates at one epsilon before the last. Not tuned.
_SETTLED = 0.03  # A stride under this share of the blur ends a stage early. Not tuned.
_MOVES = 3  # Of a support once the pose rests; too small a one would move for ever. Not tuned.
_START_STEPS = 2000  # Newton steps for the start of a support. It only ends a failure.


@pytree
class PoseCoupling(Coupling):
    """The unknowns are a pose, plans are `Pull`s, and the memo of a blurred one has its `dual`."""

    model: Model
    features: Array
    weights: Array
    target: Cloud
    options: Options

    @classmethod
    def on(cls, scene: Scene, options: Options, *fields: Any) -> Self:
        """The coupling of a scene's clouds, with the `fields` that its class adds."""
        features = scene.model.features(scene.source.points)
        return cls(scene.model, features, scene.source.weights, scene.target, options, *fields)

    def problem(self, pose: Array, tuning: Any, memo: State) -> Problem:
        """The transport problem at a pose, if the plan is entropic. It is differentiable."""
        raise NotImplementedError

    def pull(self, plan: Form, tuning: Any) -> Pull:
        """Each source point is drawn to the mean of its partners."""
        sums = plan.dot(with_ones(self.target.points))
        return Pull.of(self.features, sums[:, -1], sums[:, :-1])

    def stiffened(self, tuning: Any) -> Model:
        """The model at this point of the path."""
        return self.model.stiffened(tuning.epsilon)

    def update(self, pose: Array, tuning: Any, pull: Pull) -> tuple[Array, Array]:
        model, optimizer = self.stiffened(tuning), self.options.optimizer
        best = best_pose(model, pull, pose)
        updated = best if optimizer is None else optimised_pose(model, pull, pose, optimizer)
        return select(pull.mass.sum() > 0, (updated, best), (pose, pose))

    def metric(self) -> Callable[[Array], Array]:
        """A change is as long as it moves the points, in the root mean square."""
        return functools.partial(matmul, matmul(self.features.T * self.weights, self.features))

    def nudged(self, pose: Array, change: Array) -> Array:
        return self.model.nudged(pose, change)

    def gradient(self, pose: Array, end: Iterate) -> Array:
        problem = self.problem(pose, end.tuning, end.memo)
        pull = self.pull(alternation.differentiable_plan(problem, end.memo.dual), end.tuning)
        return pull.gradient(self.stiffened(end.tuning), pose)

    def whitened(self, gradient: Array, end: Iterate) -> Array:
        """By the Gauss-Newton matrix without planes, whose float32 would hide free motions."""
        plan = self.problem(end.planned, end.tuning, end.memo).plan(end.memo.dual)
        pull, model = self.pull(plan, end.tuning)._replace(metric=None), self.stiffened(end.tuning)
        return matmul(model.along(end.planned, gradient), pull.whitening(model, end.planned))

    def differentiated(self, end: Iterate) -> Array:
        """The pose at the `end`, with its derivatives. Only a given epsilon has one."""
        epsilon = given_or(self.options.epsilon, end.tuning.epsilon)
        end = end._replace(tuning=end.tuning._replace(epsilon=epsilon))
        return alternation.with_derivative(self, end, self.options.diff)


@pytree
class AllPairs(PoseCoupling):
    """Squared distance between all pairs, with epsilon falling to `last`.

    With `rho`, in epsilons, mass may go unmatched.
    """

    last: Array
    rho: float | None = static()

    def refine(self, start: Array | Iterate) -> Iterate:
        """Alternate from a pose under a wide blur, or go on from another coupling's end."""
        fixed, start = lax.stop_gradient((self, start))
        at = start if isinstance(start, Iterate) else fixed._blurred(start)
        tol, max_steps = fixed.options.tol, fixed.options.max_steps
        return one_by_one(lambda: alternate(fixed, fixed._resumed(at), tol, max_steps))

    def _blurred(self, pose: Array) -> Iterate:
        first = jnp.full_like(self.last, _WIDEST)
        if self.model.kind in ("affine", "tps"):
            # A blur wider than the shape is thin would flatten it.
            first = jnp.clip(jnp.linalg.eigvalsh(self.target.covariance())[0], _WIDEST / 10, first)
        tuning = Tuning(jnp.maximum(first, self.last))
        return Iterate.start(pose, tuning, None, self.options.history)

    def _resumed(self, at: Iterate) -> Iterate:
        return at.restarted(at.tuning, no_potentials(self.weights, self.target.weights))

    def retune(self, pose: Array, before: Iterate) -> tuple[Tuning, Array]:
        """Lower epsilon whenever the pose has nearly settled."""
        epsilon = before.tuning.epsilon
        ready = (before.stride**2 < _SETTLED**2 * epsilon) | (before.held >= _STEPS_A_STAGE)
        epsilon = jnp.maximum(self.last, jnp.where(ready, _LOWERING, 1) * epsilon)
        return Tuning(epsilon), epsilon <= self.last

    def problem(self, pose: Array, tuning: Tuning, memo: State) -> Problem:
        return self._between(self.cost(pose).stored_if_small(), tuning.epsilon)

    def cost(self, pose: Array) -> Blockwise:
        return Blockwise(matmul(self.features, pose), self.target.points)

    def _between(self, cost: Form, epsilon: Array) -> Problem:
        rows, cols = (
            Marginal(weights) if self.rho is None else Relaxed(weights, self.rho * epsilon)
            for weights in (self.weights, self.target.weights)
        )
        return Problem(cost, rows, cols, epsilon)

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        problem = self.problem(pose, tuning, before.memo)
        progress = newton(before, tol)(problem, Progress.at(problem, column_potential(before)))
        pull = self.pull(problem.plan(progress.dual), tuning)
        return Balanced(pull, State(dual=progress.dual), *judged(progress, tol))


@pytree
class MovingPairs(AllPairs):
    """About `k` pairs a point, on a support that moves with the potentials.

    The memo also tells whether that is `crowded`, and counts its `moves` since the pose rests.
    """

    orders: tuple[Array, Array]
    k: int = static()

    def _resumed(self, at: Iterate) -> Iterate:
        """With potentials that are sharp enough for a support."""
        cost, order = self.cost(at.unknowns), Order(*self.orders)
        steps = jnp.int32(_START_STEPS) * (self.options.max_steps > 0)
        progress, path = sparse_start(order.problem(self._between(cost, self.last)), steps)
        dual = progress.dual._replace(g=order.restored(None, progress.dual.g)[1])
        support = Support.empty(cost, self.k)
        memo = State(dual=dual, support=support, crowded=jnp.array(False), moves=jnp.int32(0))
        return at.restarted(Tuning(jnp.maximum(path.first, self.last)), memo)

    def cost(self, pose: Array) -> Blockwise:
        return dataclasses.replace(super().cost(pose), orders=self.orders)

    def problem(self, pose: Array, tuning: Tuning, memo: State) -> Problem:
        return self._between(memo.support.cost.from_form(self.cost(pose)), tuning.epsilon)

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        whole, epsilon = self._between(self.cost(pose), tuning.epsilon), tuning.epsilon
        old = dataclasses.replace(
            before.memo.support, cost=self.problem(pose, tuning, before.memo).cost
        )
        start = Progress.at(whole, column_potential(before))
        progress, support = old.stage(newton(before, tol), whole, start)
        usable, accurate = judged(progress, tol)
        resting = (epsilon == before.tuning.epsilon) & (before.move**2 < epsilon / 100)
        moves = jnp.where(resting, before.memo.moves + old.stale, 0)
        stale = ~usable | (support.stale & (moves < _MOVES))
        crowded = support.stale & progress.converged
        support = dataclasses.replace(support, stale=stale)
        memo = State(dual=progress.dual, support=support, crowded=crowded, moves=moves)
        pull = self.pull(whole.on(support.cost).plan(progress.dual), tuning)
        return Balanced(pull, memo, usable, accurate & ~stale)


@pytree
class OneToOne(PoseCoupling):
    """The end of the path, at epsilon 0. The model stays as stiff as it is given."""

    accelerated = False  # Once the matching stays, one update is exact.

    def stiffened(self, tuning: Tuning) -> Model:
        return self.model

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        cost = Points(matmul(self.features, pose), self.target.points)
        found = assign_checked(cost, self.weights > 0, self.target.live, init=before.memo.g)
        pull = Pull(self.features, self.weights, self.target.points[found.cols])
        memo = State(cols=found.cols, g=found.g, status=found.status)
        return Balanced(pull, memo, accurate=found.converged)


def no_potentials(a: Array, b: Array) -> State:
    """The memo before the first plan between these weights."""
    return State(dual=Dual(*map(jnp.zeros_like, (a, b, a, b))))


def column_potential(at: Iterate) -> Array:
    """That of the last plan."""
    return at.memo.dual.potentials(at.tuning.epsilon)[1]
