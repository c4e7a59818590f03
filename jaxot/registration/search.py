"""From many candidate poses to the best few, through one refinement and one score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.registration.geometry import Cloud, first_max, matmul, ratio, thin
from jaxot.registration.local_shape import shape_poses
from jaxot.registration.models import Model
from jaxot.registration.starts import anneal, grid_poses
from jaxot.registration.surfaces import Surface, nearest, surfaces
from jaxot.registration.updates import Pull, best_pose

_ANNEALED_POINTS = 128
_SCREENED_POINTS = 256
_SCREEN_STEPS = 8
_FINAL_STEPS = 12
_FINALISTS = 6
_WORTH_REFINING = 0.6
_PLANE_WEIGHT = 16
_DISTINCT = 0.1
_EQUAL = 0.999


class Shortlist(NamedTuple):
    """Poses, best first, and how well each fits: 0 for one that is poor or repeats another."""

    poses: Array
    scores: Array
    spacing: Array


def search(source: Cloud, target: Cloud, model: Model, start: Array, everywhere: bool) -> Shortlist:
    """The best poses of a linear model near `start` or, if `everywhere`, of all."""
    source, target, model, start = jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32), (source, target, model, start)
    )
    both, spacing = surfaces(source, target)
    ours, theirs = (jax.tree.map(lambda leaf, side=side: leaf[side], both) for side in (0, 1))
    rigid = Model("rigid", *jnp.zeros(3, jnp.float32))
    seeds = start[None]
    if everywhere:
        seeds = jnp.concatenate([seeds, grid_poses(source, target, model)])
    few = [
        side.sample.take(*thin(side.sample.live, min(len(side.sample.points), _ANNEALED_POINTS)))
        for side in (ours, theirs)
    ]
    poses = jnp.concatenate([start[None], anneal(*few, rigid, model.kind != "rigid", seeds)])
    hopeful = jnp.ones(len(poses), bool)
    if everywhere:
        poses = jnp.concatenate([poses, shape_poses(both, spacing, rigid)])
        coarse = theirs.coarse(min(len(theirs.keys.points), _SCREENED_POINTS))

        def screen(pose: Array) -> tuple[Array, Array]:
            pose = _polish(model, ours.keys, coarse, pose, spacing, 1.5, _SCREEN_STEPS)
            return pose, _fit(model.move(pose, ours.keys.points), ours.keys, theirs, spacing)

        poses, scores = lax.map(screen, poses)
        poses, scores = _ranked(source, poses, scores, _FINALISTS)
        hopeful = scores > _WORTH_REFINING * scores.max()

    def finalist(candidate: tuple[Array, Array]) -> tuple[Array, Array]:
        def refined(pose: Array) -> tuple[Array, Array]:
            pose = _polish(model, ours.sample, theirs, pose, spacing, 1.0, _FINAL_STEPS)
            return pose, _fit(model.move(pose, ours.sample.points), ours.sample, theirs, spacing)

        return lax.cond(candidate[1], refined, lambda pose: (pose, jnp.float32(0)), candidate[0])

    poses, scores = lax.map(finalist, (poses, hopeful))
    return Shortlist(*_ranked(source, poses, scores, len(poses)), spacing)


def _offsets(moved: Array, source: Cloud, target: Surface) -> tuple[Array, Array, Array]:
    """For each target keypoint: the nearest moved point, and the squared distance to it in
    space and across the keypoint's plane."""
    found = nearest(target.keys.points, Cloud(moved, source.weights), 1)
    index, squared = found.cols[:, 0], found.scores[:, 0]
    if target.planes is None:
        return index, squared, squared / moved.shape[1]
    offsets = (moved[index] - target.keys.points).T
    return index, squared, jnp.sum(target.planes * offsets * offsets[:, None], (0, 1))


def _polish(
    model: Model,
    source: Cloud,
    target: Surface,
    pose: Array,
    spacing: Array,
    reach: float,
    steps: int,
) -> Array:
    """Point-to-plane steps on nearest points, within a reach that falls with the misfit."""
    features = model.features(source.points)
    metric = target.planes
    if metric is not None:
        metric += jnp.eye(len(metric), dtype=metric.dtype)[..., None] / _PLANE_WEIGHT

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pose, width = state
        index, squared, _ = _offsets(matmul(features, pose), source, target)
        mass = target.keys.weights * jnp.exp(-squared / width)
        mass = ratio(mass, mass.sum())
        pull = Pull(features[index], mass, target.keys.points, metric)
        better = best_pose(model, pull, pose)
        width = jnp.minimum(jnp.maximum(0.8 * width, spacing**2), 6 * matmul(mass, squared) + 1e-10)
        return jnp.where((mass.sum() > 0) & jnp.isfinite(better).all(), better, pose), width

    return lax.fori_loop(0, steps, step, (pose, 2 * (reach * spacing) ** 2))[0]


def _fit(moved: Array, source: Cloud, target: Surface, spacing: Array) -> Array:
    """The share of the target that the moved source touches, with a bonus for exact hits."""
    _, squared, normal = _offsets(moved, source, target)
    misfit = (squared + _PLANE_WEIGHT * normal) / (2 * spacing**2)
    return target.keys.mean(jnp.exp(-misfit) + jnp.exp(-squared / (0.1 * spacing) ** 2))


def _ranked(source: Cloud, poses: Array, scores: Array, count: int) -> tuple[Array, Array]:
    """The `count` best poses that are distinct. Among equal fits the smallest turn leads."""
    d = poses.shape[-1]
    scores = jnp.nan_to_num(scores)
    turns = -jnp.trace(poses[:, :d], axis1=1, axis2=2) / jnp.linalg.norm(poses[:, :d], axis=(1, 2))

    def pick(scores: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = first_max(
            jnp.where(scores >= _EQUAL * scores.max(), -jnp.nan_to_num(turns), -jnp.inf)
        )
        apart = jnp.sum((poses - poses[index]) ** 2, (1, 2)) > 2 * _DISTINCT**2
        return jnp.where(apart, scores, 0), (poses[index], scores[index])

    return lax.scan(pick, scores, length=count)[1]
