"""Pose and plan along one path (the paper's SNNE-t), and the derivative of where it ends."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio
from jaxot.core.status import Status, first_status
from jaxot.core.trees import pytree, select, static
from jaxot.costs.forms import Form
from jaxot.engine.driver import History
from jaxot.engine.implicit import differentiable, implicit
from jaxot.engine.kernel import Dual, Problem
from jaxot.registration.acceleration import Memory
from jaxot.registration.geometry import Cloud, with_ones
from jaxot.registration.models import Model
from jaxot.registration.updates import Pull, best_pose, optimised_pose

_PATIENCE = 12
_ROUGH_TOL = 3e-4
_JACOBIAN_BATCH = 16


class Tuning(NamedTuple):
    """The width of the matching, and the weight of distance along the target's surface."""

    epsilon: Array
    tangential: Array


class Walk(NamedTuple):
    """Where the path stands. `dual` balances the plan at `planned`, which then gave `pose`."""

    pose: Array
    planned: Array
    dual: Dual
    tuning: Tuning
    move: Array
    steps: Array
    status: Array
    history: History | None
    support: Any = None

    @staticmethod
    def start(pose: Array, n: int, g: Array, tuning: Tuning, history: int | None) -> "Walk":
        """Before any step, from the column potential `g`."""
        f = jnp.zeros(n, g.dtype)
        dual, move = Dual(f, g, f, jnp.zeros_like(g)), jnp.ones((), g.dtype)
        status, log = jnp.int32(Status.MAX_STEPS), History.empty(history, g.dtype)
        return Walk(pose, pose, dual, tuning, move, jnp.int32(0), status, log)

    def resumed(self, n: int, g: Array, tuning: Tuning) -> "Walk":
        """The start of the next leg, on other points, with the steps so far counted."""
        fresh = Walk.start(self.pose, n, g, tuning, None)
        return fresh._replace(steps=self.steps, history=self.history)

    def stepped(self, planned: Array, pose: Array, move: Array, tuning: Tuning) -> "Walk":
        """After one more update of the pose."""
        log = self.history and self.history.record(self.steps, error=move, epsilon=tuning.epsilon)
        return Walk(
            pose, planned, self.dual, tuning, move, self.steps + 1, self.status, log, self.support
        )


class Balanced(NamedTuple):
    """A plan for one pose, which may be `usable` for an update and `accurate` enough to end on."""

    dual: Dual
    usable: Array
    accurate: Array
    support: Any = None


@pytree
class Coupling(abc.ABC):
    """How a pose gives a transport plan, and that a `Pull`."""

    model: Model
    features: Array
    weights: Array
    target: Cloud

    @abc.abstractmethod
    def problem(self, pose: Array, tuning: Tuning, support: Any) -> Problem:
        """The transport problem at a pose. It is differentiable."""

    @abc.abstractmethod
    def balance(self, pose: Array, tuning: Tuning, walk: Walk, tol: Array) -> Balanced:
        """Go on from the walk's potentials, as far as a pose that is to be within `tol` needs."""

    def pull(self, plan: Form, tuning: Tuning) -> Pull:
        """Each source point is drawn to the mean of its partners."""
        sums = plan.dot(with_ones(self.target.points))
        return self._pull(sums[:, -1], sums[:, :-1])

    def _pull(self, mass: Array, sums: Array) -> Pull:
        mass = jnp.where(mass > jnp.finfo(mass.dtype).tiny ** 0.3, mass, 0)
        return Pull(self.features, ratio(mass, mass.sum()), ratio(sums, mass[:, None]))

    def stiffened(self, tuning: Tuning) -> Model:
        """The model at this point of the path: a spline relaxes as epsilon falls."""
        return dataclasses.replace(self.model, smoothing=self.model.smoothing * tuning.epsilon)


@pytree
class Limits:
    """When to stop, and what updates the pose."""

    tol: Array
    max_steps: Array
    optimizer: optax.GradientTransformation | None = static()
    history: int | None = static()

    def rough(self, only_if: Array | bool = True) -> "Limits":
        """The limits of a leg that another will follow."""
        tol = jnp.where(only_if, jnp.maximum(self.tol, _ROUGH_TOL), self.tol)
        max_steps = self.max_steps - only_if * (self.max_steps // 2)
        return dataclasses.replace(self, tol=tol, max_steps=max_steps)

    def update(self, model: Model, pull: Pull, pose: Array) -> tuple[Array, Array]:
        """The next pose, and the one that would be best for this plan."""
        best = best_pose(model, pull, pose)
        if self.optimizer is None:
            return best, best
        return optimised_pose(model, pull, pose, self.optimizer), best


class Outcome(NamedTuple):
    """A pose that carries its derivative, the matches under it, and the walk that led there."""

    pose: Array
    matches: Array
    match_radius: Array
    walk: Walk


Retune = Callable[[Tuning, Array, Array, Array], tuple[Tuning, Array]]
"""From the tuning, the next pose, the length of the step to it and the steps spent at this tuning,
to the next tuning and whether the present one is the last."""


class _State(NamedTuple):
    walk: Walk
    ahead: Array
    tuning: Tuning
    memory: Memory
    held: Array
    least: Array
    idle: Array


def follow(coupling: Coupling, retune: Retune, walk: Walk, limits: Limits) -> Walk:
    """Alternate balancing and pose updates until the last tuning, and then to a fixed point."""
    features = coupling.features
    gram = matmul(features.T * coupling.weights, features)
    rounding = jnp.finfo(gram.dtype).eps

    def length(change: Array) -> Array:
        return jnp.sqrt(jnp.abs(jnp.sum(change * matmul(gram, change))))

    def advance(state: _State) -> _State:
        walk, pose, tuning = state.walk, state.ahead, state.tuning
        model = coupling.stiffened(tuning)
        dual, usable, accurate, support = coupling.balance(pose, tuning, walk, limits.tol)
        pull = coupling.pull(coupling.problem(pose, tuning, support).plan(dual), tuning)
        fitted, best = limits.update(model, pull, pose)
        fitted = jnp.where(usable & (pull.mass.sum() > 0), fitted, pose)
        move = jnp.where(usable, length(best - pose), walk.move)

        memory, leap = state.memory.extrapolate(pose, fitted, gram, jnp.sqrt(tuning.epsilon))
        ahead = jnp.where(usable, model.nudged(fitted, leap), pose)
        retuned, last = retune(tuning, ahead, length(ahead - pose), state.held + 1)
        retuned = select(usable, retuned, tuning)
        same = (retuned.epsilon == tuning.epsilon) & (retuned.tangential == tuning.tangential)
        memory = memory._replace(filled=jnp.where(same & usable, memory.filled, 0))

        last &= usable
        idle = jnp.where(
            last & (move > 0.7 * state.least) & (move**2 < rounding), state.idle + 1, 0
        )
        status = first_status(
            (~jnp.isfinite(move), Status.PRECISION_LIMIT),
            (last & (move <= limits.tol) & accurate, Status.CONVERGED),
            (idle >= _PATIENCE, Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        walk = walk._replace(dual=dual, status=status, support=support)
        walk = walk.stepped(pose, fitted, move, tuning)
        held = jnp.where(same, state.held + 1, 0)
        least = jnp.where(last, jnp.minimum(move, state.least), jnp.inf)
        return _State(walk, ahead, retuned, memory, held, least, idle)

    def unfinished(state: _State) -> Array:
        return (state.walk.status == Status.MAX_STEPS.value) & (state.walk.steps < limits.max_steps)

    zero = jnp.int32(0)
    start = _State(
        walk, walk.pose, walk.tuning, Memory.empty(walk.pose), zero, walk.move + jnp.inf, zero
    )
    return lax.while_loop(unfinished, advance, start).walk


def with_derivative(coupling: Coupling, walk: Walk, diff: str) -> Array:
    """The walk's pose, with the derivative in the coupling that its stationarity implies.

    The potentials are eliminated by their own implicit rule, which leaves a small dense system.
    """
    origin = coupling.model.origin(walk.pose)
    shift = implicit(_slope, _solve_slope, (coupling, walk), origin, diff)
    return coupling.model.step(walk.planned, shift) + (walk.pose - walk.planned)


def _slope(params: tuple[Coupling, Walk], coordinates: Array) -> Array:
    coupling, walk = params
    model = coupling.stiffened(walk.tuning)
    pose, pull_back = jax.vjp(lambda at: model.step(walk.planned, at), coordinates)
    problem = coupling.problem(pose, walk.tuning, walk.support)
    plan = problem.plan(differentiable(problem, walk.dual, "forward", for_plan=True))
    return pull_back(coupling.pull(plan, walk.tuning).gradient(model, pose))[0]


def _solve_slope(params: Any, coordinates: Array, rhs: Array) -> Array:
    """Invert the Jacobian, except along motions that change nothing, which get no derivative."""
    tangent = jax.linearize(lambda at: _slope(params, at), coordinates)[1]
    eye = jnp.eye(len(rhs), dtype=rhs.dtype)
    jacobian = lax.map(tangent, eye, batch_size=_JACOBIAN_BATCH)
    values, axes = jnp.linalg.eigh(jacobian)
    loose = jnp.abs(values) <= 16 * jnp.finfo(rhs.dtype).eps * jnp.abs(values).max()
    return matmul(axes, jnp.where(loose, 0, 1 / values) * matmul(rhs, axes))
