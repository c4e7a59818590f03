"""The path on all pairs of two clouds, or of their clusters, with epsilon falling on a schedule."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxot.core.numerics import matmul, ratio
from jaxot.core.status import Status
from jaxot.core.trees import pytree, static
from jaxot.core.xla import one_by_one
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.engine.driver import Progress, stage
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal, Relaxed
from jaxot.registration.geometry import Cloud, dot, farthest_points, median, with_ones
from jaxot.registration.path import Balanced, Coupling, Limits, Retune, Tuning, Walk, follow
from jaxot.registration.scene import Scene
from jaxot.registration.surfaces import COINCIDENT, misfit_squared, nearest, spacing_squared

_UNCLUSTERED = 512
_CLUSTERS = 256
_WIDEST = 0.1
_FITTING = 0.15
"""A start fits if its squared misfit is under this share of the last epsilon: a quarter of what
chance gives among scattered points."""
_SLID = 3.0  # last epsilons: about the squared spacing
_ROOM = 2.0  # median misfits, so that the worst points of a start keep their partners
_COOLING = 0.4
_STEPS_A_STAGE = 8
_SETTLED = 0.03  # of the blur
_NEWTON_STEPS = 20


@pytree
class AllPairs(Coupling):
    """Squared distance between all pairs. With `rho`, in epsilons, mass may go unmatched."""

    rho: float | None = static(default=None)

    def problem(self, pose: Array, tuning: Tuning, support: Any = None) -> Problem:
        return self.between(
            Blockwise(matmul(self.features, pose), self.target.points).stored_if_small(), tuning
        )

    def between(self, cost: Form, tuning: Tuning) -> Problem:
        """The problem of moving the source's mass to the target at `cost`."""
        rows, cols = (
            Marginal(weights) if self.rho is None else Relaxed(weights, self.rho * tuning.epsilon)
            for weights in (self.weights, self.target.weights)
        )
        return Problem(cost, rows, cols, tuning.epsilon)

    def balance(self, pose: Array, tuning: Tuning, walk: Walk, tol: Array) -> Balanced:
        problem = self.problem(pose, tuning)
        progress = Progress.at(problem, walk.dual.potentials(walk.tuning.epsilon)[1])
        return judged(newton(problem, progress, walk.move, tol), tol)


def newton(problem: Problem, progress: Progress, move: Array, tol: Array) -> Progress:
    """Balance a little more accurately than the pose's last `move` calls for."""
    return stage(problem, progress, jnp.clip(0.02 * move, _needed(tol) / 2, 1e-2), _NEWTON_STEPS)


def judged(progress: Progress, tol: Array) -> Balanced:
    """What `newton` achieved. Where rounding stopped it, that has to do."""
    stalled = progress.status == Status.PRECISION_LIMIT.value
    near = stalled & (progress.error**2 < jnp.finfo(tol.dtype).eps)
    return Balanced(
        progress.dual, progress.converged | stalled, (progress.error <= _needed(tol)) | near
    )


def _needed(tol: Array) -> Array:
    return jnp.clip(tol, 200 * jnp.finfo(tol.dtype).eps, 1e-2)


def is_small(source: Cloud, target: Cloud) -> bool:
    """Whether the clouds are their own `clusters`."""
    return max(len(source.points), len(target.points)) <= _UNCLUSTERED


def clusters(cloud: Cloud) -> Cloud:
    """The centroids and masses of compact cells of a large cloud; a small cloud as it is."""
    if len(cloud.points) <= _UNCLUSTERED:
        return cloud
    index, gaps = farthest_points(cloud, _CLUSTERS)
    cells = nearest(cloud.points, cloud.take(index, gaps > 0), 1).cols[:, 0]
    weighted = cloud.weights[:, None] * with_ones(cloud.points)
    sums = jnp.zeros_like(weighted[:_CLUSTERS]).at[cells].add(weighted)
    return Cloud(ratio(sums[:, :-1], sums[:, -1:]), sums[:, -1])


def cooling(last: Array) -> Retune:
    """Lower epsilon whenever the pose has nearly settled, down to `last`."""

    def retune(tuning: Tuning, _: Array, step: Array, held: Array) -> tuple[Tuning, Array]:
        ready = (step**2 < _SETTLED**2 * tuning.epsilon) | (held >= _STEPS_A_STAGE)
        lower = jnp.maximum(last, jnp.where(ready, _COOLING, 1) * tuning.epsilon)
        return tuning._replace(epsilon=lower), tuning.epsilon <= last

    return retune


def cool(coupling: AllPairs, pose: Array, last: Array, limits: Limits) -> Walk:
    """Follow the path from a blur that hides the details down to the epsilon `last`."""
    first = jnp.full_like(last, _WIDEST)
    if coupling.model.kind in ("affine", "tps"):
        # A blur wider than the shape is thin would flatten it.
        first = jnp.clip(jnp.linalg.eigvalsh(coupling.target.covariance())[0], _WIDEST / 10, first)
    tuning = Tuning(jnp.maximum(first, last), jnp.ones_like(last))
    g = jnp.zeros_like(coupling.target.weights)
    walk = Walk.start(pose, len(coupling.weights), g, tuning, limits.history)
    return one_by_one(lambda: follow(coupling, cooling(last), walk, limits))


def cool_clusters(scene: Scene, pose: Array, limits: Limits, rho: float | None = None) -> Walk:
    """`cool` roughly on clusters, as far as they resolve but not below a given epsilon."""
    source, target, model = clusters(scene.source), clusters(scene.target), scene.model
    last = 0.3 * jnp.maximum(spacing_squared(source), spacing_squared(target))
    last = last if scene.epsilon is None else jnp.maximum(last, scene.epsilon)
    coupling = AllPairs(model, model.features(source.points), source.weights, target, rho)
    if scene.start is None or rho is None:
        return cool(coupling, pose, last, limits.rough())
    return _cool_unless_fitting(coupling, source, pose, last, limits)


def _cool_unless_fitting(
    coupling: AllPairs, source: Cloud, pose: Array, last: Array, limits: Limits
) -> Walk:
    """`cool` a spline from the user's start, which is kept if it fits and blur would spoil it.

    Under blur a spline is too stiff to hold a given warp, and slides where the overlap is partial.
    """
    moved = matmul(coupling.features, pose)
    misfit = misfit_squared(Cloud(moved, source.weights), coupling.target)
    fits, bent = misfit < _FITTING * last, jnp.any(pose[pose.shape[1] + 1 :] != 0)
    limits = dataclasses.replace(limits, max_steps=jnp.where(fits & bent, 0, limits.max_steps))
    walk = cool(coupling, pose, last, limits.rough())
    drift = matmul(coupling.features, walk.pose) - moved
    keep = fits & (bent | (median(dot(drift, drift), source.live) > _SLID * last))
    epsilon = jnp.where(keep, _ROOM * misfit + COINCIDENT, walk.tuning.epsilon)
    return walk._replace(
        pose=jnp.where(keep, pose, walk.pose), tuning=walk.tuning._replace(epsilon=epsilon)
    )
