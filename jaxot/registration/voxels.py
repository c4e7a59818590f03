"""Clouds thinned to one point a cube, and a result carried back to the points themselves."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import IN_RANGE, take
from jaxot.core.checks import positive
from jaxot.core.numerics import indices, ratio
from jaxot.core.programs import program
from jaxot.core.status import Faults
from jaxot.registration.geometry import Cloud, dot, median, with_ones
from jaxot.registration.inputs import clean
from jaxot.registration.result import Registration
from jaxot.registration.scene import Scene
from jaxot.registration.surfaces import PROBES
from jaxot.registration.tidy import first_copies


class Voxels(NamedTuple):
    """The way between the rows of a cloud and its occupied cubes."""

    cubes: Array  # Of each row.
    firsts: Array  # The first row in each cube.
    offsets: Cloud  # Of the rows from their cubes' means.


def in_voxels(cloud: Cloud, size: Array) -> tuple[Cloud, Voxels]:
    """The weighted mean of each cube, with its largest weight, and then padding."""
    points, rows = cloud.points, indices(len(cloud.points))
    first = first_copies(jnp.floor(lax.stop_gradient(points / size)), cloud.live)
    cubes = take(
        jnp.maximum(jnp.cumsum(cloud.live & (first == rows), dtype=jnp.int32) - 1, 0), first
    )
    firsts = jnp.zeros_like(rows).at[cubes].max(cloud.live * first, **IN_RANGE)
    # Sums about a point of the cube lose no digits to map coordinates.
    near = cloud.weights[:, None] * with_ones(points - take(points, first))
    sums = jnp.zeros_like(near).at[cubes].add(near, **IN_RANGE)
    means = take(points, firsts) + ratio(sums[:, :-1], sums[:, -1:])
    weights = jnp.zeros_like(cloud.weights).at[cubes].max(cloud.weights, **IN_RANGE)
    offsets = Cloud(points - take(means, cubes), cloud.weights)
    return Cloud(means, weights), Voxels(cubes, firsts, lax.stop_gradient(offsets))


@program
def thin_pair(x: Array, y: Array, a: Any, b: Any, voxel: Array, *, scales: bool) -> Any:
    """Both clouds in voxels, the ways back, and the checks. The source's unit may differ."""
    (source, faults), (target, more) = clean("source", x, a), clean("target", y, b)
    size = voxel * jnp.nan_to_num(_extent(source) / _extent(target), nan=1) if scales else voxel
    clouds, voxels = zip(in_voxels(source, size), in_voxels(target, voxel), strict=True)
    checks: Faults = [*faults, *more, positive("voxel", voxel)]
    return clouds, voxels, checks


def _extent(cloud: Cloud) -> Array:
    """The median distance between probes, which strays do not change."""
    probes = lax.stop_gradient(cloud).thinned(PROBES)
    offsets = (probes.points[:, None] - probes.points).reshape(-1, probes.points.shape[1])
    squared = dot(offsets, offsets)
    return jnp.sqrt(median(squared, (probes.live[:, None] & probes.live).ravel() & (squared > 0)))


@program
def unthinned(result: Registration, scene: Scene, pose: Array, voxels: Any) -> Registration:
    """With a match for each row of the source: the first row in the cube that its own matches."""
    (ours, theirs), (scene, pose) = voxels, lax.stop_gradient((scene, pose))

    def rows(means: Cloud, side: Voxels, unit: Array) -> Cloud:
        return side.offsets._replace(
            points=take(means.points, side.cubes) + side.offsets.points / unit
        )

    source = rows(scene.rows.source, ours, scene.frames.source_unit)
    source = source._replace(points=scene.model.move(pose, source.points))
    target = rows(scene.rows.target, theirs, scene.frames.target_unit)
    cubes = take(result.matches, ours.cubes)
    matches = jnp.where(source.live & (cubes >= 0), take(theirs.firsts, cubes.clip(0)), -1)
    placed = result._placed._replace(source=source, target=target)
    return dataclasses.replace(result, matches=matches, _placed=placed)
