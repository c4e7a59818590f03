"""From many candidate poses to the best few."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import matmul
from jaxot.core.programs import program
from jaxot.core.trees import select
from jaxot.core.xla import one_by_one
from jaxot.registration.geometry import Cloud, dot, stacked, with_ones
from jaxot.registration.local_shape import shape_poses
from jaxot.registration.models import Model
from jaxot.registration.polishing import RETRIES, Polishing
from jaxot.registration.scans import Scans
from jaxot.registration.scene import Scene
from jaxot.registration.shortlist import Shortlist
from jaxot.registration.starts import annealed, axis_poses, grid_poses
from jaxot.registration.surfaces import PROBES, samples, two_nearest

_ROUGH_POINTS, _ROUGH_STEPS = 256, 4  # Of the first round. By trial on the bunny scans.
_CONTENDERS = 12  # The poses that enter the second round. Not tuned.
_WORTH_REFINING = 0.4  # The share of the best score that they need. Not tuned.
_SHORTLIST = 6  # The poses that are kept: the result and its runners-up. Not tuned.
_CLEAR = 2.0  # The factor by which a pose must beat a start. With it 904 of 909 laser scans stay.
_SURROUNDINGS = 1.5  # Of a scan within a map, in the scan's largest radii. Not tuned.
_COPY = 0.7  # The share of the points that must coincide for a copy. Not tuned.
_MANY = 4096  # Against more points than this, a quarter of the probes must do to tell a copy.

Start = tuple[Model, Array]


def find_pose(
    scene: Scene, scans: Scans, start: Start, everywhere: bool
) -> tuple[Array, Shortlist]:
    """The best pose near `start` or `everywhere`, and the list that it heads.

    A start that the user gave is left only for a pose that is clearly better.
    """
    found = search(scans, *start, everywhere=everywhere, trusted=scene.start is not None)
    return settle(scene, found, everywhere=everywhere)


@program
def sampled(scene: Scene, start: Array) -> tuple[Cloud, Start]:
    """What the search needs of a scene, in shapes that serve many."""
    scene, start = lax.stop_gradient((scene, start))
    model = scene.model.linear()
    start = model.project(start[: start.shape[1] + 1]) if model is not scene.model else start
    clouds = scene.source, scene.target
    if scene.start is not None:
        placed = Cloud(matmul(with_ones(scene.source.points), start), scene.source.weights)
        clouds = (
            _around(scene.source, placed, scene.target),
            _around(scene.target, scene.target, placed),
        )
    return jax.tree.map(jnp.float32, (samples(*clouds), (model, start)))


def _around(cloud: Cloud, placed: Cloud, other: Cloud) -> Cloud:
    """Of a map that is `placed` about a much smaller scan, only the part that is near that."""
    centre = other.mean(other.points)
    ours, theirs = (dot(side.points - centre, side.points - centre) for side in (placed, other))
    near = ours <= _SURROUNDINGS**2 * jnp.where(other.live, theirs, 0).max()
    is_map = (cloud.mean(near) < 0.5) & (jnp.sum(cloud.live & near) >= PROBES)
    return cloud._replace(weights=jnp.where(near | ~is_map, cloud.weights, 0))


@program
def search(scans: Scans, model: Model, start: Array, *, everywhere: bool, trusted: bool) -> Any:
    """The `Shortlist` for a pair of scans."""

    def found() -> Shortlist:
        ours, theirs, spacing = scans.surface(0), scans.surface(1), scans.spacing
        fine = Polishing.of(model, ours, theirs, spacing)
        grid = [grid_poses(scans.samples, model.kind == "affine")] if everywhere else []
        poses = annealed(scans.samples, model.kind, jnp.concatenate([start[None], *grid]))
        count: Any = 1
        if everywhere:
            poses = jnp.concatenate([start[None], poses, shape_poses(scans.surfaces, spacing)])
            few = fine.target.thinned(_ROUGH_POINTS)
            rough = dataclasses.replace(fine, target=few, steps=_ROUGH_STEPS).all(poses, len(poses))
            poses, scores = rough.ranked(spacing).first(_CONTENDERS)
            count = jnp.sum(scores > _WORTH_REFINING * scores[0], dtype=jnp.int32)
        if trusted or not everywhere:
            poses, count = jnp.concatenate([start[None], poses]), count + 1
        final = fine.all(poses, count, len(RETRIES) if everywhere else 1, held=trusted)
        if trusted:  # Polishing sees so few points that it may spoil a good start.
            kept = select(fine.score(start) > final.scores[0], start, final.poses[0])
            final = final._replace(poses=final.poses.at[0].set(kept))
        poses, scores = final.ranked(spacing, jnp.inf if trusted else 1).first(_SHORTLIST)
        shares = jnp.where(scores > 0, fine.duels(poses), 0).at[0].set(1)
        if trusted:
            return Shortlist(poses, shares).ranked(spacing, _CLEAR)
        return Shortlist(poses, jnp.minimum(shares, 1)).ranked(spacing, jnp.inf)

    return one_by_one(found)


@program
def settle(scene: Scene, found: Shortlist, *, everywhere: bool) -> Any:
    scene, dtype = lax.stop_gradient(scene), scene.source.points.dtype
    found = jax.tree.map(lambda leaf: leaf.astype(dtype), found)
    found = prefer_copies(scene, found, everywhere)[0]
    model = dataclasses.replace(scene.model.linear(), polar=True)
    poses = jax.vmap(model.project)(found.poses)  # They were rounded to float32.
    return scene.model.extend(poses[0]), found._replace(poses=poses)


def prefer_copies(scene: Scene, found: Shortlist, everywhere: bool) -> tuple[Shortlist, Array]:
    """Rank the poses anew if the target is a copy of the source, and say whether it is.

    Samples cannot see that single points coincide, which may be all that fixes the pose. So a few
    points are tried against the whole target, under these poses and under the `axis_poses`.
    """
    near = None if everywhere else found.poses[0]
    by_axes, possible = axis_poses(stacked(scene.source, scene.target), near)
    count = PROBES if len(scene.target.points) <= _MANY else PROBES // 4
    poses, probes = jnp.concatenate([found.poses, by_axes]), scene.source.thinned(count)

    def coinciding() -> Array:
        moved = matmul(with_ones(probes.points), poses).reshape(-1, poses.shape[-1])
        nearest, next_nearest = two_nearest(*jax.tree.map(jnp.float32, (moved, scene.target)))
        hits = jnp.exp(-nearest / (0.1 * jnp.minimum(next_nearest, 0.01)))
        return matmul(hits.reshape(len(poses), -1), probes.weights)

    shares = lax.cond(possible, coinciding, lambda: jnp.zeros_like(poses[:, 0, 0]))
    is_copy = shares.max() > _COPY
    ranked = Shortlist(poses, shares**4).ranked(lead=1 if scene.start is None else _CLEAR)
    return select(is_copy, ranked.first(len(found.poses)), found), is_copy
