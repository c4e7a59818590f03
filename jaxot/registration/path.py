"""Pose and plan along one path (the paper's SNNE-t), and the derivative of where it ends."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxot.balancing.driver import Progress, Step, select, stage
from jaxot.balancing.implicit import differentiable, implicit
from jaxot.balancing.kernel import Dual, Problem
from jaxot.balancing.tuned import tuned_step
from jaxot.costs.forms import Matrix
from jaxot.registration.acceleration import Memory
from jaxot.registration.geometry import Cloud, matmul, ratio
from jaxot.registration.models import Model
from jaxot.registration.updates import Pull, best_pose, optimised_pose
from jaxot.status import Status, first_status, pytree, static

_BALANCING_STEPS = 60
_PATIENCE = 12
_JACOBIAN_BATCH = 16


class Tuning(NamedTuple):
    """The width of the matching, and the weight of distance along the target's surface."""

    epsilon: Array
    tangential: Array


@pytree
class Coupling:
    """How a pose gives a transport problem, and a plan a `Pull`."""

    model: Model
    features: Array
    weights: Array
    target: Cloud

    def problem(self, pose: Array, tuning: Tuning) -> Problem:
        raise NotImplementedError

    def pull(self, plan: Matrix, tuning: Tuning) -> Pull:
        """Each source point is drawn to the mean of its partners."""
        sums = plan.dot(jnp.pad(self.target.points, ((0, 0), (0, 1)), constant_values=1))
        return self._pull(sums[:, -1], sums[:, :-1])

    def _pull(self, mass: Array, sums: Array) -> Pull:
        mass = jnp.where(mass > jnp.finfo(mass.dtype).tiny ** 0.3, mass, 0)
        return Pull(self.features, ratio(mass, mass.sum()), ratio(sums, mass[:, None]))

    def reach(self, tuning: Tuning) -> Array:
        """How far mass may travel: an error in the plan moves the pose by about this much."""
        return jnp.ones_like(tuning.epsilon)

    def balancer(self) -> Step:
        return tuned_step

    def stiffened(self, tuning: Tuning) -> Model:
        """The model at this point of the path: a spline relaxes as epsilon falls."""
        return dataclasses.replace(self.model, smoothing=self.model.smoothing * tuning.epsilon)


@pytree
class Limits:
    """When to stop, and what updates the pose."""

    tol: Array
    max_steps: Array
    optimizer: optax.GradientTransformation | None = static()

    def update(self, model: Model, pull: Pull, pose: Array) -> tuple[Array, Array]:
        """The next pose, and the one that would be best for this plan."""
        best = best_pose(model, pull, pose)
        if self.optimizer is None:
            return best, best
        return optimised_pose(model, pull, pose, self.optimizer), best


class Walk(NamedTuple):
    """Where the path stands. `dual` balances the plan at `planned`, which then gave `pose`."""

    pose: Array
    planned: Array
    dual: Dual
    tuning: Tuning
    move: Array
    steps: Array
    status: Array

    @staticmethod
    def start(pose: Array, n: int, g: Array, tuning: Tuning, steps: Array) -> "Walk":
        f = jnp.zeros(n, g.dtype)
        move = jnp.ones((), g.dtype)
        dual = Dual(f, g, f, jnp.zeros_like(g))
        return Walk(pose, pose, dual, tuning, move, steps, jnp.int32(Status.MAX_STEPS))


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
        model, reach = coupling.stiffened(tuning), coupling.reach(tuning)
        problem = coupling.problem(pose, tuning)
        needed = jnp.clip(limits.tol / reach, 100 * rounding, 1e-2)
        tol = jnp.clip(0.02 * walk.move / reach, needed / 2, 1e-2)
        g = walk.dual.potentials(walk.tuning.epsilon)[1]
        progress = stage(
            problem, Progress.at(problem, g), tol, _BALANCING_STEPS, coupling.balancer()
        )
        stalled = progress.status == Status.PRECISION_LIMIT.value
        usable = progress.converged | stalled
        pull = coupling.pull(problem.plan(progress.dual), tuning)
        fitted, best = limits.update(model, pull, pose)
        fitted = jnp.where(usable & (pull.mass.sum() > 0), fitted, pose)
        move = jnp.where(usable, length(best - pose), walk.move)

        memory, leap = state.memory.extrapolate(pose, fitted, gram, jnp.sqrt(tuning.epsilon))
        ahead = jnp.where(usable, model.nudged(fitted, leap), pose)
        retuned, last = retune(tuning, ahead, length(ahead - pose), state.held + 1)
        retuned = select(usable, retuned, tuning)
        same = (retuned.epsilon == tuning.epsilon) & (retuned.tangential == tuning.tangential)
        memory = select(same & usable, memory, memory.cleared())

        last &= usable
        idle = jnp.where(
            last & (move > 0.7 * state.least) & (move**2 < rounding), state.idle + 1, 0
        )
        balanced = (progress.error <= needed) | (stalled & (progress.error**2 < rounding))
        status = first_status(
            {},
            (~jnp.isfinite(move + progress.error), Status.PRECISION_LIMIT),
            (last & (move <= limits.tol) & balanced, Status.CONVERGED),
            (idle >= _PATIENCE, Status.PRECISION_LIMIT),
            otherwise=Status.MAX_STEPS,
        )
        walk = Walk(fitted, pose, progress.dual, tuning, move, walk.steps + 1, status)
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
    problem = coupling.problem(pose, walk.tuning)
    plan = problem.plan(differentiable(problem, walk.dual, "forward"))
    return pull_back(coupling.pull(plan, walk.tuning).gradient(model, pose))[0]


def _solve_slope(params: Any, coordinates: Array, rhs: Array) -> Array:
    """Invert the Jacobian, except along motions that change nothing, which get no derivative."""
    tangent = jax.linearize(lambda at: _slope(params, at), coordinates)[1]
    eye = jnp.eye(len(rhs), dtype=rhs.dtype)
    jacobian = lax.map(tangent, eye, batch_size=_JACOBIAN_BATCH)
    values, axes = jnp.linalg.eigh(jacobian)
    loose = jnp.abs(values) <= 16 * jnp.finfo(rhs.dtype).eps * jnp.abs(values).max()
    return matmul(axes, jnp.where(loose, 0, 1 / values) * matmul(rhs, axes))
