"""From many candidate poses to the best few, through one refinement and one score."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul, ratio
from jaxot.core.xla import first_max, one_by_one
from jaxot.registration.geometry import Cloud, squared_distances, with_ones
from jaxot.registration.local_shape import shape_poses
from jaxot.registration.models import Model
from jaxot.registration.scene import Scene
from jaxot.registration.starts import anneal, axis_poses, grid_poses
from jaxot.registration.surfaces import Surface, across, nearest, samples, surfaces
from jaxot.registration.updates import Pull, best_pose
from jaxot.spatial.selection import rough_argmin

_ANNEALED_POINTS = 128
_POLISHED_POINTS = 256
_PROBES = 128
_SHORTLIST = 6
_CONTENDERS = 14
_WORTH_REFINING = 0.4
_PLANE_WEIGHT = 16
_DISTINCT = 0.3  # radians
_EQUAL = 0.999
_COPY = 0.7
_CLEAR_FACTOR, _CLEAR_MARGIN = 1.5, 0.1
"""A pose is clearly better if it scores more than this factor times the other, plus this margin.

From good starts on laser and depth scans, wrong rivals came to 1.6 times, and 0.11 more where the
overlap was thin. From poor starts, the right pose mostly scored over twice as much.
"""


class Shortlist(NamedTuple):
    """Linear poses, best first, and how well each fits: 0 for a slot that repeats another.

    They are right to about `spacing`.
    """

    poses: Array
    scores: Array
    spacing: Array


def find_pose(scene: Scene, start: Array, everywhere: bool) -> tuple[Array, Shortlist]:
    """The best pose near `start` or, if `everywhere`, of all; and the list that it heads.

    A start that the user gave is left only for a pose that is clearly better.
    """
    found = _search(*_sampled(scene, start), everywhere, scene.start is not None)
    return _settle(scene, found, everywhere)


@jax.jit
def _sampled(scene: Scene, start: Array) -> tuple[Cloud, Model, Array]:
    scene, start = lax.stop_gradient((scene, start))
    model = scene.model.linear()
    start = model.project(start[: start.shape[1] + 1]) if model is not scene.model else start
    model, start = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (model, start))
    return samples(scene.source, scene.target), model, start


@functools.partial(jax.jit, static_argnames=("everywhere", "trusted"))
def _search(both: Cloud, model: Model, start: Array, everywhere: bool, trusted: bool) -> Shortlist:
    return one_by_one(lambda: _shortlist(both, model, start, everywhere, trusted))


def _shortlist(
    both: Cloud, model: Model, start: Array, everywhere: bool, trusted: bool
) -> Shortlist:
    described, spacing = surfaces(both)
    ours, theirs = (jax.tree.map(lambda leaf, i=i: leaf[i], described) for i in (0, 1))
    seeds = start[None]
    if everywhere:
        seeds = jnp.concatenate(
            [seeds, grid_poses(ours.sample, theirs.sample, model.kind == "affine")]
        )
    few = ours.sample.thinned(_ANNEALED_POINTS), theirs.sample.thinned(_ANNEALED_POINTS)
    poses = jnp.concatenate([start[None], anneal(*few, model.kind, seeds)])
    coarse = theirs.thinned(_POLISHED_POINTS)

    def polished(pose: Array, reach: Array | float, steps: Array | int) -> tuple[Array, Array]:
        pose = _polish(model, ours.keys, coarse, pose, spacing, reach, steps)
        return pose, _fit(ours.keys, theirs, pose, spacing)

    if not everywhere:
        poses, scores = jax.vmap(lambda pose: polished(pose, 1.5, 8))(poses)
        if not trusted:
            poses, scores = _ranked(poses, scores, 2)
    else:
        poses = jnp.concatenate(
            [poses, shape_poses(described, spacing, Model("rigid", *jnp.zeros(3, jnp.float32)))]
        )

        def heat(
            state: tuple[Array, Array], rules: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], None]:
            """Polish the leading poses; the rest drop out."""
            (poses, scores), (entrants, reach, steps, distinct) = state, rules
            count = jnp.minimum(
                entrants, jnp.sum(scores > _WORTH_REFINING * scores[0], dtype=jnp.int32)
            )

            def run(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                pose, score = polished(state[0][i], reach, steps)
                return state[0].at[i].set(pose), state[1].at[i].set(score)

            state = lax.fori_loop(jnp.int32(0), count, run, (poses, jnp.zeros_like(scores)))
            return _ranked(*state, len(poses), distinct), None

        rules = (
            jnp.int32([len(poses), _CONTENDERS]),
            jnp.float32([1.5, 1.2]),
            jnp.int32([3, 10]),
            jnp.float32([_DISTINCT / 3, _DISTINCT]),
        )
        poses, scores = lax.scan(heat, (poses, jnp.ones_like(poses[:, 0, 0])), rules)[0]
        if trusted:
            poses = jnp.concatenate([polished(start, 1.5, 8)[0][None], poses[: _SHORTLIST - 1]])
    if trusted:
        poses = jnp.concatenate([start[None], poses])
        covers = lax.map(lambda pose: _cover(ours, theirs, pose, spacing), poses)
        # Polishing on so few points can spoil a good start.
        own = jnp.where(covers[1] > covers[0], poses[1], start)
        poses, covers = poses[1:].at[0].set(own), covers[1:].at[0].max(covers[0])
        poses, scores = _ranked(poses, covers, len(poses), favoured=True)
    if ours.sample.points.shape != ours.keys.points.shape:
        poses = poses.at[0].set(_polish(model, ours.sample, theirs, poses[0], spacing, 0.8, 5))
    return Shortlist(poses[:_SHORTLIST], scores[:_SHORTLIST], spacing)


def _offsets(source: Cloud, target: Surface, pose: Array) -> tuple[Array, Array, Array]:
    """Each keypoint's nearest moved point, and its squared distance: whole, and off the plane."""
    moved = jnp.where(source.live[:, None], matmul(with_ones(source.points), pose), 1e9)
    index, squared = rough_argmin(squared_distances(target.keys.points, moved))
    if target.planes is None:
        return index, squared, squared / moved.shape[1]
    return index, squared, across(target.planes, (moved[index] - target.keys.points).T)


def _polish(
    model: Model,
    source: Cloud,
    target: Surface,
    pose: Array,
    spacing: Array,
    reach: Array | float,
    steps: Array | int,
) -> Array:
    """Point-to-plane steps on nearest points, within a `reach` in spacings that then falls."""
    features, metric = with_ones(source.points), target.planes
    if metric is not None:
        metric += jnp.eye(len(metric), dtype=metric.dtype)[..., None] / _PLANE_WEIGHT

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pose, width = state
        index, squared, _ = _offsets(source, target, pose)
        mass = target.keys.weights * jnp.exp(-squared / width)
        mass = ratio(mass, mass.sum())
        better = best_pose(model, Pull(features[index], mass, target.keys.points, metric), pose)
        width = jnp.minimum(jnp.maximum(0.8 * width, spacing**2), 6 * matmul(mass, squared) + 1e-10)
        return jnp.where((mass.sum() > 0) & jnp.isfinite(better).all(), better, pose), width

    return lax.fori_loop(jnp.int32(0), jnp.int32(steps), step, (pose, 2 * (reach * spacing) ** 2))[
        0
    ]


def _fit(source: Cloud, target: Surface, pose: Array, spacing: Array) -> Array:
    """The share of the target that the moved source touches, with a bonus for exact hits."""
    _, squared, normal = _offsets(source, target, pose)
    misfit = (squared + _PLANE_WEIGHT * normal) / (2 * spacing**2)
    return target.keys.mean(jnp.exp(-misfit) + jnp.exp(-squared / (0.1 * spacing) ** 2))


def _cover(ours: Surface, theirs: Surface, pose: Array, spacing: Array) -> Array:
    """The share of one cloud that lies on the other, whichever is larger.

    `_fit` favours poses that lay the dense parts of two scans on each other, as a standstill does.
    Here a point may lie as far along the surface as the sampling there explains.
    """

    def share(source: Surface, target: Surface, pose: Array) -> Array:
        index, squared, normal = _offsets(source.keys, target, pose)
        along = squared / jnp.maximum(source.gaps[index], 2 * spacing**2)
        return target.keys.mean(jnp.exp(-along - _PLANE_WEIGHT * normal / (2 * spacing**2)))

    inverse = jnp.linalg.inv(pose[:-1])
    back = jnp.concatenate([inverse, -matmul(pose[-1:], inverse)])
    return jnp.nan_to_num(jnp.maximum(share(ours, theirs, pose), share(theirs, ours, back)))


def are_apart(one: Array, other: Array, distinct: Array | float = _DISTINCT) -> Array:
    """Whether two linear poses differ by more than a turn of `distinct` radians."""
    return jnp.sum((one - other) ** 2, (-2, -1)) > 2 * distinct**2


def _ranked(
    poses: Array,
    scores: Array,
    count: int,
    distinct: Array | float = _DISTINCT,
    favoured: bool = False,
) -> tuple[Array, Array]:
    """The `count` best poses that are distinct. Among equal fits the smallest turn leads.

    A first pose that is `favoured` leads unless another is clearly better.
    """
    matrices = poses[:, :-1]
    cosines = jnp.trace(matrices, axis1=1, axis2=2) / jnp.linalg.norm(matrices, axis=(1, 2))
    apart = are_apart(poses[:, None], poses, distinct)
    leads = favoured and scores.max() <= _CLEAR_FACTOR * scores[0] + _CLEAR_MARGIN

    def pick(scores: Array, forced: Array) -> tuple[Array, tuple[Array, Array]]:
        index = first_max(jnp.where(scores >= _EQUAL * scores.max(), jnp.nan_to_num(cosines), -9))
        index = jnp.where(forced, 0, index)
        return jnp.where(apart[index], scores, 0), (index, scores[index])

    order, scores = lax.scan(pick, jnp.nan_to_num(scores), (jnp.arange(count) == 0) & leads)[1]
    return poses[order], scores


@functools.partial(jax.jit, static_argnames="everywhere")
def _settle(scene: Scene, found: Shortlist, everywhere: bool) -> tuple[Array, Shortlist]:
    scene = lax.stop_gradient(scene)
    poses, scores, spacing = jax.tree.map(
        lambda leaf: leaf.astype(scene.source.points.dtype), found
    )
    poses, scores, _ = prefer_copies(scene, poses, scores, None if everywhere else poses[0])
    poses = jax.vmap(scene.model.linear().project)(poses)
    return scene.model.extend(poses[0]), Shortlist(poses, scores, spacing)


def prefer_copies(
    scene: Scene, poses: Array, scores: Array, near: Array | None
) -> tuple[Array, Array, Array]:
    """Rank the poses anew if the target is a copy of the source, and say whether it is.

    Samples cannot see that single points coincide, which may be all that fixes the pose. So a few
    points are tried against the whole target, under these poses and under the `axis_poses`.
    """
    source, target = scene.source, scene.target
    by_axes, possible = axis_poses(source, target, near)
    candidates = jnp.concatenate([poses, by_axes])
    probes = source.thinned(_PROBES)

    def coinciding() -> Array:
        moved = matmul(with_ones(probes.points), candidates)
        found = nearest(moved.reshape(-1, moved.shape[-1]), target, 4).scores
        next_nearest = jnp.where(found > found[:, :1], found, jnp.inf).min(1)
        hits = jnp.exp(-found[:, 0] / (0.1 * jnp.minimum(next_nearest, 0.01)))
        return matmul(hits.reshape(len(candidates), -1), probes.weights)

    shares = lax.cond(possible, coinciding, lambda: jnp.zeros_like(candidates[:, 0, 0]))
    is_copy = shares.max() > _COPY
    ranked, sharp = _ranked(candidates, shares**4, len(poses), favoured=scene.start is not None)
    return jnp.where(is_copy, ranked, poses), jnp.where(is_copy, sharp, scores), is_copy
