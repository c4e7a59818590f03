"""Registration in which all mass is matched, as in the paper."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul
from jaxot.core.status import Status, first_status
from jaxot.core.trees import is_traced, select
from jaxot.core.xla import one_by_one
from jaxot.costs.blockwise import STORED_ENTRIES, Blockwise
from jaxot.costs.types import Points
from jaxot.engine.order import SUPPORT
from jaxot.matching.assignment import assign_checked
from jaxot.registration.annealing import AllPairs, cool, cool_clusters, cooling, is_small
from jaxot.registration.geometry import dot
from jaxot.registration.moving import MovingPairs
from jaxot.registration.path import Limits, Outcome, Tuning, Walk, follow, with_derivative
from jaxot.registration.scene import Scene
from jaxot.registration.search import prefer_copies
from jaxot.registration.surfaces import spacing_squared
from jaxot.registration.updates import Pull
from jaxot.spatial.search import best

_LAST_EPSILON = 0.1  # of the squared spacing


class _Leg(NamedTuple):
    """The end of one part of the path, and the column potential there."""

    outcome: Outcome
    g: Array


def match_completely(
    scene: Scene, pose: Array, limits: Limits, weighted: bool, support: int | None, diff: str
) -> Outcome:
    """Follow the path on clusters, then on the points, and end one to one where that is possible.

    Without weights the sizes alone tell whether it is, and less needs to be compiled.
    """
    n, m = len(scene.source.points), len(scene.target.points)
    may_pair = weighted or n == m
    if is_small(scene.source, scene.target) and support is None:
        leg = _on_points(scene, pose, limits, None, diff)
    else:
        leg, is_copy = _on_clusters(scene, pose, limits)
        if support is None and (scene.epsilon is None or n * m > STORED_ENTRIES):
            support, shortcut = SUPPORT, may_pair and scene.epsilon is None
        else:
            shortcut = False

        def on_points(skip: Array | bool) -> _Leg:
            return _on_points(scene, leg.outcome.walk, limits, support, diff, skip)

        # A copy is ready to be paired. Outside a trace, that saves compiling the longest leg.
        if not shortcut:
            leg = on_points(False)
        elif is_traced(is_copy):
            leg = lax.cond(is_copy, lambda: leg, lambda: on_points(is_copy))
        elif not is_copy:
            leg = on_points(False)
    return _one_to_one(scene, leg, limits, weighted) if may_pair else leg.outcome


@jax.jit
def _on_clusters(scene: Scene, pose: Array, limits: Limits) -> tuple[_Leg, Array]:
    scene, pose, limits = lax.stop_gradient((scene, pose, limits))
    source, target, model = scene.source, scene.target, scene.model
    walk = cool_clusters(scene, pose, limits)
    is_copy = jnp.array(False)
    if limits.optimizer is None:
        linear = walk.pose[: pose.shape[1] + 1]
        poses, _, is_copy = prefer_copies(scene, linear[None], jnp.ones_like(linear[0, :1]), linear)
        walk = walk._replace(pose=jnp.where(is_copy, model.extend(poses[0]), walk.pose))
    n, g = len(source.points), jnp.zeros_like(target.weights)
    walk = walk.resumed(n, g, walk.tuning)
    outcome = Outcome(walk.pose, jnp.zeros(n, jnp.int32), walk.move + jnp.inf, walk)
    return _Leg(outcome, g), is_copy & scene.paired


@functools.partial(jax.jit, static_argnames=("support", "diff"))
def _on_points(
    scene: Scene,
    start: Array | Walk,
    limits: Limits,
    support: int | None,
    diff: str,
    skip: Array | bool = False,
) -> _Leg:
    """The path on all pairs or on a moving support, from a pose or from the walk on clusters."""
    source, model = scene.source, scene.model
    parts = model, model.features(source.points), source.weights, scene.target
    coupling = (
        AllPairs(*parts) if support is None else MovingPairs.of(*parts, source.points, support)
    )
    fixed, start, limits, last = lax.stop_gradient((coupling, start, limits, scene.epsilon))
    limits = dataclasses.replace(limits, max_steps=jnp.where(skip, 0, limits.max_steps))
    if last is None:
        last, limits = _LAST_EPSILON * spacing_squared(fixed.target), limits.rough(scene.paired)
    if not isinstance(start, Walk):
        walk = cool(fixed, start, last, limits)
    elif isinstance(fixed, MovingPairs):
        walk = follow(fixed, cooling(last), fixed.resume(start, last, limits), limits)
        if scene.epsilon is not None:
            too_small = walk.support.crowded & (walk.status == Status.CONVERGED.value)
            walk = walk._replace(
                status=jnp.where(too_small, Status.SUPPORT_TOO_SMALL.value, walk.status)
            )
    else:
        walk = follow(fixed, cooling(last), start, limits)

    epsilon, target = walk.tuning.epsilon, fixed.target
    g = walk.dual.potentials(epsilon)[1]
    cost = Blockwise(matmul(fixed.features, walk.pose), target.points)
    matches = best(cost, g + epsilon * jnp.log(target.weights), 1).cols[:, 0]
    given = (
        walk
        if scene.epsilon is None
        else walk._replace(tuning=walk.tuning._replace(epsilon=scene.epsilon))
    )
    pose = with_derivative(coupling, given, diff)
    return _Leg(Outcome(pose, matches, epsilon + jnp.inf, walk._replace(support=None)), g)


@functools.partial(jax.jit, static_argnames="weighted")
def _one_to_one(scene: Scene, leg: _Leg, limits: Limits, weighted: bool) -> Outcome:
    """Match exactly. Unless epsilon was given, take the path on to 0: refit until nothing moves."""
    source, target, paired = scene.source, scene.target, scene.paired
    walk, limits, g = lax.stop_gradient((leg.outcome.walk, limits, leg.g))
    stiffened = dataclasses.replace(
        scene.model, smoothing=scene.model.smoothing * walk.tuning.epsilon
    )
    pulled = Pull(stiffened.features(source.points), source.weights, target.points)
    model, pull = lax.stop_gradient((stiffened, pulled))
    masks = (source.live, target.live) if weighted else (None, None)
    State = tuple[Walk, Array, Array, Array]
    # Masks are slow. What strays left of padding pairs with itself, at one place well outside.
    outside = 3 * jnp.abs(jnp.concatenate([matmul(pull.features, walk.pose), pull.targets])).max()
    pull = pull._replace(targets=jnp.where(target.live[:, None], pull.targets, outside))

    def advance(state: State) -> State:
        walk, g, *_ = state
        moved = matmul(pull.features, walk.pose)
        ours = jnp.where(pull.mass[:, None] > 0, moved, outside)
        found = assign_checked(Points(ours, pull.targets), *masks, init=g)
        if scene.epsilon is None:
            fitted, best = limits.update(
                model, pull._replace(targets=pull.targets[found.cols]), walk.pose
            )
            shift = matmul(pull.features, best) - moved
            move = jnp.sqrt(matmul(pull.mass, dot(shift, shift)))
            status = first_status(
                (move <= limits.tol, Status.CONVERGED), otherwise=Status.MAX_STEPS
            )
            after = walk.stepped(walk.pose, fitted, move, Tuning(0 * move, walk.tuning.tangential))
            walk = select(walk.steps < limits.max_steps, after._replace(status=status), walk)
        status = jnp.where(found.converged, walk.status, found.status)
        done = (status != Status.MAX_STEPS.value) | (walk.steps >= limits.max_steps)
        return walk._replace(status=status), found.g, found.cols, done | (scene.epsilon is not None)

    if scene.epsilon is None:
        walk = walk._replace(status=jnp.where(paired, Status.MAX_STEPS.value, walk.status))
    start = walk, g, leg.outcome.matches, ~paired
    walk, _, matches, _ = one_by_one(lambda: lax.while_loop(lambda s: ~s[3], advance, start))
    pose = leg.outcome.pose
    if scene.epsilon is None:
        # The matching is locally constant, so the derivative is that of the closed form.
        exact = stiffened.fit(pulled.features, pulled.mass, pulled.targets[matches])
        pose = jnp.where(paired, walk.pose + (exact - lax.stop_gradient(exact)), pose)
    return Outcome(pose, matches, leg.outcome.match_radius, walk)
