"""The rough start of the path, on the clusters of large clouds."""

import jax.numpy as jnp
from jax import Array

from jaxot.core.checks import given_or
from jaxot.core.numerics import ratio
from jaxot.core.trees import pytree
from jaxot.engine.alternation import Iterate, Tuning
from jaxot.registration.couplings import AllPairs
from jaxot.registration.geometry import Cloud, dot, farthest_points, median, with_ones
from jaxot.registration.models import Model
from jaxot.registration.scene import Options, Scene
from jaxot.registration.softening import FIRST_SHARE
from jaxot.registration.surfaces import COINCIDENT, misfit_squared, nearest, spacing_squared

UNCLUSTERED = 512  # Clouds up to this size are their own clusters. Not tuned.
_CLUSTERS = 256  # Those of a larger cloud. Not tuned.
_RESOLVED = 0.3  # The last epsilon, in squared spacings of the clusters. Not tuned.
_FITTING = 0.15  # A start's squared misfit, in last epsilons: a quarter of what chance gives.
_SLID = 3.0  # A squared drift from the start, in last epsilons: about the squared spacing.
_ROOM = 2.0  # Epsilon at a kept start, in median misfits: with less, its worst points lost hold.


def _clusters(cloud: Cloud) -> Cloud:
    """The centroids and masses of compact cells."""
    if len(cloud.points) <= UNCLUSTERED:
        return cloud
    index, gaps = farthest_points(cloud, _CLUSTERS)
    cells = nearest(cloud.points, cloud.take(index, gaps > 0), 1).cols[:, 0]
    weighted = cloud.weights[:, None] * with_ones(cloud.points)
    sums = jnp.zeros_like(weighted[:_CLUSTERS]).at[cells].add(weighted)
    return Cloud(ratio(sums[:, :-1], sums[:, -1:]), sums[:, -1])


@pytree
class _Softening(AllPairs):
    """A spline keeps its stiffness under a wide blur, where it would slide, and then gives way."""

    def stiffened(self, tuning: Tuning) -> Model:
        return self.model.stiffened(tuning.epsilon - (1 - FIRST_SHARE) * self.last)


def refine_on_clusters(scene: Scene, pose: Array, options: Options, rho: float | None) -> Iterate:
    """Follow the path as far as the clusters resolve, but not below a given epsilon.

    With `rho`, a spline keeps the user's start if that fits and blur would spoil it. Under blur it
    is too stiff to hold a given warp, and slides where the overlap is partial.
    """
    # On clusters a spline stays stiff, since their centroids let it slide along a surface.
    softens = rho is not None and len(scene.source.points) <= UNCLUSTERED
    source, target = _clusters(scene.source), _clusters(scene.target)
    scene, options = scene._replace(source=source, target=target), options.rough()
    last = _RESOLVED * jnp.maximum(spacing_squared(source), spacing_squared(target))
    last = jnp.maximum(last, given_or(options.epsilon, 0))
    pairs = _Softening if softens else AllPairs
    if scene.start is None or rho is None:
        return pairs.on(scene, options, last, rho).refine(pose)

    moved = scene.model.move(pose, source.points)
    misfit = misfit_squared(Cloud(moved, source.weights), target)
    fits, bent = misfit < _FITTING * last, jnp.any(pose[pose.shape[1] + 1 :] != 0)
    end = pairs.on(scene, options.unless(fits & bent), last, rho).refine(pose)
    drift = scene.model.move(end.unknowns, source.points) - moved
    keep = fits & (bent | (median(dot(drift, drift), source.live) > _SLID * last))
    epsilon = jnp.where(keep, _ROOM * misfit + COINCIDENT, end.tuning.epsilon)
    return end._replace(unknowns=jnp.where(keep, pose, end.unknowns), tuning=Tuning(epsilon))
