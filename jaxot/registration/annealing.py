"""The path on all pairs of two clouds, or of their clusters, with epsilon falling on a schedule."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxot.balancing.kernel import Problem
from jaxot.balancing.marginals import Marginal, Relaxed
from jaxot.costs.forms import Blockwise, Dense, Form
from jaxot.costs.inputs import STORED_ENTRIES
from jaxot.registration.geometry import Cloud, farthest_points, matmul, ratio
from jaxot.registration.models import Model
from jaxot.registration.path import Coupling, Limits, Retune, Tuning, Walk, follow
from jaxot.registration.surfaces import nearest, spacing_squared
from jaxot.status import pytree, static

_UNCLUSTERED = 512
_CLUSTERS = 256
_WIDEST = 0.1
_COOLING = 0.4
_STEPS_A_STAGE = 8
_SETTLED = 0.03  # of the blur
_ROUGH_TOL = 1e-3


@pytree
class AllPairs(Coupling):
    """Squared distance between all pairs. With `rho`, in epsilons, mass may go unmatched."""

    rho: float | None = static(default=None)

    def cost(self, pose: Array) -> Form:
        cost = Blockwise(matmul(self.features, pose), self.target.points)
        return Dense(cost.todense()) if cost.shape[0] * cost.shape[1] <= STORED_ENTRIES else cost

    def problem(self, pose: Array, tuning: Tuning) -> Problem:
        rows, cols = (
            Marginal(weights) if self.rho is None else Relaxed(weights, self.rho * tuning.epsilon)
            for weights in (self.weights, self.target.weights)
        )
        return Problem(self.cost(pose), rows, cols, tuning.epsilon)


def is_small(source: Cloud, target: Cloud) -> bool:
    """Whether the clouds are their own `clusters`."""
    return max(len(source.points), len(target.points)) <= _UNCLUSTERED


def clusters(cloud: Cloud) -> Cloud:
    """The centroids and masses of compact cells of a large cloud; a small cloud as it is."""
    if len(cloud.points) <= _UNCLUSTERED:
        return cloud
    index, gaps = farthest_points(cloud, _CLUSTERS)
    cells = nearest(cloud.points, cloud.take(index, gaps > 0), 1).cols[:, 0]
    weighted = cloud.weights[:, None] * jnp.pad(cloud.points, ((0, 0), (0, 1)), constant_values=1)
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
    walk = Walk.start(pose, len(coupling.weights), g, tuning, jnp.int32(0))
    return follow(coupling, cooling(last), walk, limits)


def cool_clusters(
    source: Cloud,
    target: Cloud,
    model: Model,
    pose: Array,
    least: Array | None,
    limits: Limits,
    rho: float | None = None,
) -> tuple[Walk, Cloud]:
    """`cool` roughly on clusters, as far as they resolve but not below `least`; and the source's."""
    source, target = clusters(source), clusters(target)
    last = 0.3 * jnp.maximum(spacing_squared(source), spacing_squared(target))
    last = last if least is None else jnp.maximum(last, least)
    coupling = AllPairs(model, model.features(source.points), source.weights, target, rho)
    rough = dataclasses.replace(
        limits, tol=jnp.maximum(limits.tol, _ROUGH_TOL), max_steps=(limits.max_steps + 1) // 2
    )
    return cool(coupling, pose, last, rough), source
