"""Whether the data support a pose, as far as the keypoints of two scans can tell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio
from jaxot.core.programs import program
from jaxot.core.trees import pytree
from jaxot.registration import planes
from jaxot.registration.contact import Contact, noise_of, tolerance_of, within
from jaxot.registration.geometry import with_ones
from jaxot.registration.models import Model
from jaxot.registration.scans import Scans
from jaxot.registration.shortlist import Shortlist
from jaxot.registration.surfaces import Surface
from jaxot.registration.updates import Pull

_FLUSH = 0.3  # Of what meets. Right poses of scans have 0.4 to 0.9, and bunnies in bunnies 0.2.
_FIRM = 0.005  # The least hold. Noise in the normals gives a plane up to about as much.
# A push by one spacing must raise the squared misfit of all keypoints by this many tolerances.
# Wrong poses of the kitchen, which lay corners on corners, came to 0.08.
_FELT = 0.1
_AMPLE = 0.35  # A larger share in contact does not make up for a weaker hold. Not tuned.
_ROUND = 0.8  # Variances within this ratio tie. Those of a ball of 1,000 points come within 0.9.

_WORDS = {
    "no_overlap": "the clouds share no surface, or too little of one",
    "rival": "another pose fits about as well",
    "slides": "the clouds can slide or turn on each other",
}


@pytree
class Doubts:
    """Why the data may not support a pose. Each is a boolean.

    Attributes:
        no_overlap: where the clouds meet, they do not agree to within their own roughness.
        rival: a different pose fits about as well.
        slides: some motion leaves the fit about as good as it is.

    >>> Doubts(no_overlap=False, rival=True, slides=False).words()
    ['another pose fits about as well']
    """

    no_overlap: Array
    rival: Array
    slides: Array

    def words(self) -> list[str]:
        """A phrase for each doubt that holds. It needs the values of one result."""
        return [phrase for name, phrase in _WORDS.items() if getattr(self, name)]


class Evidence(NamedTuple):
    """What the keypoints say of a pose, and of the clouds."""

    doubts: Doubts
    noise: Array  # Of the source, in the target's frame.
    filled: Array  # Whether the target fills a volume.
    sampled: tuple[Array, Array, Array]  # The reach, size and dimension of the target's sample.

    def reach(self, count: Array) -> Array:
        """The typical distance to the eighth neighbour, in a target of so many points."""
        reach, size, dimension = self.sampled
        return reach * (size / jnp.maximum(count.astype(size.dtype), 1)) ** (1 / dimension)


@program
def weigh(scans: Scans, model: Model, pose: Array, shortlist: Shortlist | None) -> Evidence:
    """For a pair of scans under a pose, to which a `shortlist` may have led."""
    model, pose, shortlist = jax.tree.map(jnp.float32, lax.stop_gradient((model, pose, shortlist)))
    own, target, bends = scans.surface(0), scans.surface(1), model.spline is not None
    source = own.moved(pose[: pose.shape[1] + 1])
    if bends:
        source = source._replace(keys=own.keys._replace(points=model.move(pose, own.keys.points)))
    rival = is_off = slides = jnp.array(False)
    if shortlist is not None:  # A spline takes up small differences between its starts.
        rival = shortlist.has_rival(None if bends else scans.spacing)
    if target.planes is not None:
        is_off, slides = _on_surfaces(
            source, target, scans.spacing, "rigid" if bends else model.kind
        )
    filled = source.solid & target.solid
    no_overlap = ~filled & (is_off | source.solid | target.solid)
    doubts = Doubts(no_overlap, rival, jnp.where(filled, _is_round(target), slides))
    size, dimension = scans.samples.live[1].sum(), pose.shape[1] - jnp.int32(~target.solid)
    sampled = target.reach, jnp.float32(size), jnp.float32(dimension)
    return Evidence(doubts, source.roughness, target.solid, sampled)


def _on_surfaces(source: Surface, target: Surface, spacing: Array, kind: str) -> tuple[Array, ...]:
    """Whether the surfaces disagree where they meet, and whether they slide."""
    assert source.planes is not None and target.planes is not None
    touch, noise = Contact.of(source, target), noise_of(source, target)
    near = target.keys.weights * touch.near(source, target, spacing)
    # Foliage, edges and outliers lie on no surface, so they cannot contradict one.
    smooth = near * within((source.thickness[touch.partners] + target.thickness) / 2, noise)
    flush = ratio(matmul(smooth, touch.flush(noise)), smooth.sum())

    tolerance = tolerance_of(source, target, spacing)
    mass, points = near * within(touch.across, tolerance), target.keys.points
    # Each scan's normals by themselves would let their noise pass for shape.
    shared = planes.times(source.planes[..., touch.partners], target.planes)
    metric = (shared + shared.swapaxes(0, 1)) / 2
    hold = _hold(Pull(with_ones(points), ratio(mass, mass.sum()), points, metric), kind)
    counts = jnp.float32([scan.keys.live.sum() for scan in (source, target)])
    share = jnp.minimum(mass.sum() * ratio(counts[1], counts.min()), _AMPLE)
    is_held = (hold > _FIRM) & (hold * share * spacing**2 > _FELT * tolerance**2)
    return ~(flush > _FLUSH), ~is_held


def _hold(pull: Pull, kind: str) -> Array:
    """Over all motions of a family, the least share of the squared move that leaves the planes."""
    d = pull.targets.shape[1]
    family, rest = Model.bare(kind, pull.mass.dtype), jnp.eye(d + 1, d, dtype=pull.mass.dtype)
    motions = pull._replace(metric=None).whitening(family, rest)
    return jnp.linalg.eigvalsh(matmul(motions.T, matmul(pull.hessian(family, rest), motions)))[0]


def _is_round(scan: Surface) -> Array:
    """Whether two principal axes are about equally long, so that a filled shape is free to turn."""
    variances = jnp.linalg.eigvalsh(scan.keys.covariance())
    return jnp.any(variances[:-1] > _ROUND * variances[1:])
