"""From many candidate poses to the best few, through one refinement and one score."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio
from jaxot.core.programs import program
from jaxot.core.trees import pytree, select
from jaxot.core.xla import first_max, one_by_one
from jaxot.engine.alternation import Balanced, Coupling, Iterate, Tuning, alternate
from jaxot.registration.geometry import Cloud, squared_distances, stacked, with_ones
from jaxot.registration.local_shape import shape_poses, with_descriptors
from jaxot.registration.models import Model
from jaxot.registration.scene import Scene
from jaxot.registration.starts import annealed, axis_poses, grid_poses
from jaxot.registration.surfaces import PROBES, Surface, across, samples, surfaces, two_nearest
from jaxot.registration.updates import Pull, best_pose
from jaxot.spatial.selection import rough_argmin

_POLISHED_POINTS = 256  # Of the target, for polishing: near the 300 of trials on the bunny scans.
_PLANE_WEIGHT = 16  # Of distance across a surface, over that along it. By the same trials.
_CONTENDERS = 14  # The poses that enter the second round. Not tuned.
_WORTH_REFINING = 0.4  # The share of the best score that they need. Not tuned.
_SHORTLIST = 6  # The poses that are kept: the result and its runners-up. Not tuned.
_DISTINCT = 0.3  # The radians by which poses must differ to count as two. Not tuned.
_EQUAL = 0.999  # Scores within this share of the best tie with it. Not tuned.
_COPY = 0.7  # The share of the points that must coincide for a copy. Not tuned.
# A pose is clearly better if it scores more than this factor times the other, plus this margin.
# From good starts on laser and depth scans, wrong rivals came to 1.6 times, and 0.11 more where the
# overlap was thin. From poor starts, the right pose mostly scored over twice as much.
_CLEAR_FACTOR, _CLEAR_MARGIN = 1.5, 0.1


class Shortlist(NamedTuple):
    """Linear poses, best first, and how well each fits: 0 for a slot that repeats another."""

    poses: Array
    scores: Array

    def ranked(self, distinct: Array | float = _DISTINCT, favoured: bool = False) -> "Shortlist":
        """In order, and among equal fits the smallest turn first.

        A first pose that is `favoured` leads unless another is clearly better.
        """
        matrices = self.poses[:, :-1]
        cosines = jnp.trace(matrices, axis1=1, axis2=2) / jnp.linalg.norm(matrices, axis=(1, 2))
        apart = are_apart(self.poses[:, None], self.poses, distinct)
        leads = favoured and self.scores.max() <= _CLEAR_FACTOR * self.scores[0] + _CLEAR_MARGIN

        def pick(scores: Array, forced: Array) -> tuple[Array, Shortlist]:
            tied = jnp.where(scores >= _EQUAL * scores.max(), jnp.nan_to_num(cosines), -9)
            index = jnp.where(forced, 0, first_max(tied))
            return jnp.where(apart[index], scores, 0), Shortlist(self.poses[index], scores[index])

        return lax.scan(pick, jnp.nan_to_num(self.scores), (jnp.arange(len(apart)) == 0) & leads)[1]

    def first(self, count: int) -> "Shortlist":
        return Shortlist(self.poses[:count], self.scores[:count])


def are_apart(one: Array, other: Array, distinct: Array | float = _DISTINCT) -> Array:
    """Whether two linear poses differ by more than a turn of `distinct` radians."""
    return jnp.sum((one - other) ** 2, (-2, -1)) > 2 * distinct**2


def find_pose(scene: Scene, start: Array, everywhere: bool) -> tuple[Array, Array, Shortlist]:
    """The best pose near `start` or `everywhere`, about how right it is, and the list it heads.

    A start that the user gave is left only for a pose that is clearly better.
    """
    trusted = scene.start is not None
    found, spacing = _search(*_sampled(scene, start), everywhere=everywhere, trusted=trusted)
    return _settle(scene, found, spacing, everywhere=everywhere)


@program
def _sampled(scene: Scene, start: Array) -> tuple[Cloud, Model, Array]:
    scene, start = lax.stop_gradient((scene, start))
    model = scene.model.linear()
    start = model.project(start[: start.shape[1] + 1]) if model is not scene.model else start
    return jax.tree.map(jnp.float32, (samples(scene.source, scene.target), model, start))


@program
def _search(both: Cloud, model: Model, start: Array, *, everywhere: bool, trusted: bool) -> Any:
    def search() -> tuple[Shortlist, Array]:
        scans, spacing = surfaces(both)
        if everywhere:
            scans = lax.map(lambda scan: with_descriptors(scan, spacing), scans)
        # So far each scan was described by itself. The rest is for the pair.
        ours, theirs = (jax.tree.map(operator.itemgetter(side), scans) for side in (0, 1))
        polishing = _Polishing(model, ours.keys, theirs.thinned(_POLISHED_POINTS), spacing)

        def polished(pose: Array, reach: Any = 1.5, steps: Any = 8) -> Shortlist:
            pose = polishing.refine(pose, reach, steps)
            return Shortlist(pose, _fit(ours.keys, theirs, pose, spacing))

        grid = [grid_poses(both, model.kind == "affine")] if everywhere else []
        drawn = annealed(both, model.kind, jnp.concatenate([start[None], *grid]))
        poses = jnp.concatenate([start[None], drawn])
        if everywhere:
            voted = shape_poses(ours, theirs, spacing)
            found = _in_rounds(polished, jnp.concatenate([poses, voted]))
            if trusted:
                poses = jnp.concatenate([polished(start).poses[None], found.poses[:-1]])
        else:
            poses, scores = jax.vmap(polished)(poses)
            found = Shortlist(poses, scores).ranked()
        if trusted:
            found = _by_cover(ours, theirs, start, poses, spacing)
        if both.points.shape != scans.keys.points.shape:
            # Once more on the whole sample, which spares the bunny scans 2 or 3 costlier updates.
            whole = _Polishing(model, Cloud(both.points[0], both.weights[0]), theirs, spacing)
            best = whole.refine(found.poses[0], 0.8, 5)
            found = found._replace(poses=found.poses.at[0].set(best))
        return found, spacing

    return one_by_one(search)


def _in_rounds(polished: Callable[[Array, Array, Array], Shortlist], poses: Array) -> Shortlist:
    """Polish all poses a little, and then the leading ones more. One loop compiles both rounds."""

    def play(found: Shortlist, rules: tuple[Array, ...]) -> tuple[Shortlist, None]:
        entrants, reach, steps, distinct = rules

        def enter(i: Array, done: Shortlist) -> Shortlist:
            pose, score = polished(done.poses[i], reach, steps)
            return Shortlist(done.poses.at[i].set(pose), done.scores.at[i].set(score))

        worthy = jnp.sum(found.scores > _WORTH_REFINING * found.scores[0], dtype=jnp.int32)
        blank = Shortlist(found.poses, jnp.zeros_like(found.scores))
        done = lax.fori_loop(jnp.int32(0), jnp.minimum(entrants, worthy), enter, blank)
        return done.ranked(distinct), None

    entrants, steps = jnp.int32([len(poses), _CONTENDERS]), jnp.int32([3, 10])
    reach, distinct = jnp.float32([1.5, 1.2]), jnp.float32([_DISTINCT / 3, _DISTINCT])
    start = Shortlist(poses, jnp.ones_like(poses[:, 0, 0]))
    return lax.scan(play, start, (entrants, reach, steps, distinct))[0].first(_SHORTLIST)


def _offsets(source: Cloud, target: Surface, pose: Array) -> tuple[Array, Array, Array]:
    """Each keypoint's nearest moved point, and its squared distance: whole, and off the plane."""
    moved = jnp.where(source.live[:, None], matmul(with_ones(source.points), pose), 1e9)
    index, squared = rough_argmin(squared_distances(target.keys.points, moved))
    if target.planes is None:
        return index, squared, squared / moved.shape[1]
    return index, squared, across(target.planes, (moved[index] - target.keys.points).T)


@pytree
class _Polishing(Coupling):
    """Point-to-plane steps on nearest points. The memo is their mean squared distance."""

    accelerated = False

    model: Model
    source: Cloud
    target: Surface
    spacing: Array

    def refine(self, pose: Array, reach: Array | float, steps: Array | int) -> Array:
        """The pose after `steps`, of which the first reaches so many spacings."""
        wider = Tuning(2 * (reach * self.spacing) ** 2 / 0.8)
        start = Iterate.start(pose, wider, self.spacing + jnp.inf)
        return alternate(self, start, 0.0, steps).unknowns

    def retune(self, pose: Array, before: Iterate) -> tuple[Tuning, bool]:
        lower = jnp.maximum(0.8 * before.tuning.epsilon, self.spacing**2)
        return Tuning(jnp.minimum(lower, 6 * before.memo + 1e-10)), False

    def balance(self, pose: Array, tuning: Tuning, before: Iterate, tol: Array) -> Balanced:
        keys, metric = self.target.keys, self.target.planes
        if metric is not None:
            metric += jnp.eye(len(metric), dtype=metric.dtype)[..., None] / _PLANE_WEIGHT
        index, squared, _ = _offsets(self.source, self.target, pose)
        mass = keys.weights * jnp.exp(-squared / tuning.epsilon)
        features = with_ones(self.source.points)[index]
        pull = Pull(features, ratio(mass, mass.sum()), keys.points, metric)
        return Balanced(pull, matmul(pull.mass, squared), usable=mass.sum() > 0)

    def update(self, pose: Array, tuning: Tuning, pull: Pull) -> tuple[Array, Array]:
        better = best_pose(self.model, pull, pose)
        return jnp.where(jnp.isfinite(better).all(), better, pose), better


def _fit(source: Cloud, target: Surface, pose: Array, spacing: Array) -> Array:
    """The share of the target that the moved source touches, with a bonus for exact hits."""
    _, squared, normal = _offsets(source, target, pose)
    misfit = (squared + _PLANE_WEIGHT * normal) / (2 * spacing**2)
    return target.keys.mean(jnp.exp(-misfit) + jnp.exp(-squared / (0.1 * spacing) ** 2))


def _by_cover(
    ours: Surface, theirs: Surface, start: Array, poses: Array, spacing: Array
) -> Shortlist:
    """Rank a trusted start and its rivals by the larger share of one cloud that lies on the other.

    `_fit` favours poses that lay the dense parts of two scans on each other, as a standstill does.
    Here a point may lie as far along the surface as the sampling there explains.
    """

    def share(source: Surface, target: Surface, pose: Array) -> Array:
        index, squared, normal = _offsets(source.keys, target, pose)
        along = squared / jnp.maximum(source.gaps[index], 2 * spacing**2)
        return target.keys.mean(jnp.exp(-along - _PLANE_WEIGHT * normal / (2 * spacing**2)))

    def cover(pose: Array) -> Array:
        inverse = jnp.linalg.inv(pose[:-1])
        back = jnp.concatenate([inverse, -matmul(pose[-1:], inverse)])
        return jnp.nan_to_num(jnp.maximum(share(ours, theirs, pose), share(theirs, ours, back)))

    # The first pose is the start polished, on so few points that a good one may be spoilt.
    covers = lax.map(cover, jnp.concatenate([start[None], poses]))
    poses = poses.at[0].set(jnp.where(covers[1] > covers[0], poses[0], start))
    return Shortlist(poses, covers[1:].at[0].max(covers[0])).ranked(favoured=True)


@program
def _settle(scene: Scene, found: Shortlist, spacing: Array, *, everywhere: bool) -> Any:
    scene, dtype = lax.stop_gradient(scene), scene.source.points.dtype
    found = jax.tree.map(lambda leaf: leaf.astype(dtype), found)
    found = prefer_copies(scene, found, everywhere)[0]
    model = dataclasses.replace(scene.model.linear(), polar=True)
    poses = jax.vmap(model.project)(found.poses)  # They were rounded to float32.
    return scene.model.extend(poses[0]), spacing.astype(dtype), found._replace(poses=poses)


def prefer_copies(scene: Scene, found: Shortlist, everywhere: bool) -> tuple[Shortlist, Array]:
    """Rank the poses anew if the target is a copy of the source, and say whether it is.

    Samples cannot see that single points coincide, which may be all that fixes the pose. So a few
    points are tried against the whole target, under these poses and under the `axis_poses`.
    """
    near = None if everywhere else found.poses[0]
    by_axes, possible = axis_poses(stacked(scene.source, scene.target), near)
    poses, probes = jnp.concatenate([found.poses, by_axes]), scene.source.thinned(PROBES)

    def coinciding() -> Array:
        moved = matmul(with_ones(probes.points), poses).reshape(-1, poses.shape[-1])
        nearest, next_nearest = two_nearest(*jax.tree.map(jnp.float32, (moved, scene.target)))
        hits = jnp.exp(-nearest / (0.1 * jnp.minimum(next_nearest, 0.01)))
        return matmul(hits.reshape(len(poses), -1), probes.weights)

    shares = lax.cond(possible, coinciding, lambda: jnp.zeros_like(poses[:, 0, 0]))
    is_copy = shares.max() > _COPY
    ranked = Shortlist(poses, shares**4).ranked(favoured=scene.start is not None)
    return select(is_copy, ranked.first(len(found.poses)), found), is_copy
