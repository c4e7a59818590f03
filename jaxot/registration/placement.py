"""How the whole source lies on the target once it is placed: its overlap, and the last doubts."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import add_rows
from jaxot.core.numerics import matmul, ratio, roundoff
from jaxot.core.programs import program
from jaxot.core.trees import poison
from jaxot.engine.alternation import Iterate
from jaxot.registration import planes
from jaxot.registration.geometry import Cloud
from jaxot.registration.information import Stiffness
from jaxot.registration.scene import Scene
from jaxot.registration.surfaces import Nearby, nearest
from jaxot.registration.tidy import match_strays, without_repeats
from jaxot.registration.verdict import Doubts, Evidence
from jaxot.spatial.selection import Best

NEIGHBOURS = 8  # The target points that show its spacing and its plane near a source point.
_NOISES, _WIDEST_NOISE = 3.0, 0.1  # A point may be so many deviations off, but not so many radii.
# How far a point may be off the target, in the typical reach of the neighbours, and how far along
# it, in their squared reach there. Bunny scans then overlap as within 1 mm, or 3 mm if thinned.
_OFF, _ALONG = 0.95, 0.3
_COINCIDING = 0.04  # Nearest over next squared distance. By chance, a third at most are so near.
_COPY = 0.6  # The share of the matches that must coincide with their partners for a copy.
# A point is irregular if its second neighbour's squared distance is so many times its first's. Two
# thirds of random points are, and so many must be in a copy that has more than a few points.
_IRREGULAR, _PATTERN, _SMALL = 1.3, 0.4, 32
_FEW = 8  # Chance may lay so many points of a larger cloud on others.
_FARTHEST = 1e15  # In radii. Squares of such distances exist in float32.


class Outcome(NamedTuple):
    """A pose that carries its derivative, the matches under it, and the end of its alternation."""

    pose: Array
    matches: Array
    match_radius: Array
    end: Iterate
    found: Best | None = None  # Each point's `NEIGHBOURS` or more, if they are at hand.


class Placed(NamedTuple):
    """The user's clouds under the transform, in the frame of a scene, for later questions."""

    source: Cloud
    target: Cloud
    centre: Array
    unit: Array
    stiffness: Stiffness


class _Lie(NamedTuple):
    """How each source point lies to the target."""

    on: Array
    coincides: Array
    irregular: Array
    planes: Array | None

    @staticmethod
    def of(moved: Cloud, target: Cloud, found: Best, evidence: Evidence) -> "_Lie":
        flat = planes.has_planes(moved.points)
        nearby = Nearby.of(Best(*(part[:, :NEIGHBOURS] for part in found)), target, flat)
        squared, across = nearby.squares(moved.points.T)
        squared = jnp.where(nearby.present, squared, jnp.inf)
        least = reduce(jnp.minimum, squared)
        across = reduce(jnp.minimum, jnp.where(squared == least, across, jnp.inf))
        second = reduce(jnp.minimum, jnp.where(squared > least, squared, jnp.inf))
        irregular = add_rows(jnp.float32(squared < _IRREGULAR * second)) <= 2

        noise = jnp.minimum(_NOISES * evidence.noise, _WIDEST_NOISE)
        slack = jnp.maximum(_OFF * evidence.reach(target.live.sum()), noise) ** 2
        # Where the target is sparse, a point may be farther along it, but not farther off it.
        on = (across <= slack) & (least <= jnp.maximum(slack, _ALONG * nearby.reach()))
        return _Lie(on, least < _COINCIDING * second, irregular, nearby.planes)


def place(
    scene: Scene, outcome: Outcome, evidence: Evidence
) -> tuple[Array, Array, Doubts, Placed]:
    """Each row's match, the overlap, and the doubts once the whole clouds have had their say.

    A stray may have a match, and a repeat has its first's.
    """
    source, target, rows, model = scene.source, scene.target, scene.rows, scene.model
    everything = rows.source._replace(points=model.move(outcome.pose, rows.source.points))
    moved = Cloud(jnp.where(source.live[:, None], everything.points, 0), source.weights)
    found = outcome.found or nearest(moved.points, target, NEIGHBOURS, source.live)
    lie, matched = _Lie.of(moved, target, found, evidence), outcome.matches >= 0
    alike = matched & lie.coincides
    every, coinciding, irregular = source.mean(
        jnp.stack([matched, alike, alike & lie.irregular], 1)
    )
    is_copy = coinciding > _COPY * every
    radius = jnp.minimum(outcome.match_radius, 1)
    far = match_strays(everything.points, rows.source.live & ~source.live, rows.target, radius)
    on = jnp.where(source.live, lie.on & (matched | ~is_copy), far >= 0)

    mass = jnp.where(matched & lie.on, source.weights, 0)
    mass, partners = ratio(mass, mass.sum()), target.points[outcome.matches]
    fewest = jnp.minimum(source.live.sum(), target.live.sum())
    too_few = jnp.sum(mass > 0) < jnp.minimum(_FEW, fewest / 2)
    # The points of a copy hold each other, unless a grid or a scanner's rings repeat their pattern.
    is_pinned = is_copy & ((irregular > _PATTERN * every) | (fewest <= _SMALL))
    degenerate = _is_degenerate(model.kind, Cloud(source.points, mass), Cloud(partners, mass))
    doubts = Doubts(
        too_few | (evidence.doubts.no_overlap & ~is_copy),
        evidence.doubts.rival,
        degenerate | (evidence.doubts.slides & ~is_pinned),
    )
    metric = lie.planes
    if metric is not None:
        metric = jnp.where(is_pinned | evidence.filled, planes.eye(metric), metric)
    kind, frames = "affine" if model.kind == "tps" else model.kind, scene.frames
    stiffness = Stiffness.of(kind, Cloud(moved.points, mass), moved.points - partners, metric)
    placed = Placed(everything, rows.target, frames.target_centre, frames.target_unit, stiffness)
    matches = jnp.where(source.live, outcome.matches, far)[rows.first]
    return matches, _share(on, rows.source.weights), doubts, placed


@program
def fitness(placed: Placed, distance: Array) -> Array:
    """The share of the source's mass that is within a distance, in the user's units."""
    source, target, _, unit, _ = lax.stop_gradient(placed)
    weights = without_repeats(source)[1]
    x, y = (jnp.nan_to_num(side.points).clip(-_FARTHEST, _FARTHEST) for side in (source, target))
    squared = nearest(x, target._replace(points=y), 1, weights > 0).scores[:, 0]
    share = _share(squared <= lax.stop_gradient(distance / unit) ** 2, weights)
    return poison(share, jnp.isnan(unit) | ~(distance >= 0))


def _share(chosen: Array, weights: Array) -> Array:
    """Exactly 1 if all are chosen, and 0 if none."""
    hit, missed = matmul(jnp.stack([chosen, ~chosen]), weights)
    return jnp.where(missed > 0, ratio(hit, hit + missed), 1)


def _is_degenerate(kind: str, source: Cloud, target: Cloud) -> Array:
    """Whether the matched points span too few dimensions to fix the transform."""
    d = source.points.shape[1]
    needed = {"rigid": d - 1, "similarity": max(d - 1, 1)}.get(kind, d)
    variances = jnp.linalg.eigvalsh(jnp.stack([source.covariance(), target.covariance()]))
    floor = 64 * roundoff(variances) * (variances[:, -1:] + 1e-6)
    return (jnp.sum(variances > floor, 1).min() < needed) | (source.weights.sum() == 0)
