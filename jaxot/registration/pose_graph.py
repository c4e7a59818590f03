"""Poses of many scans from those between pairs: which pairs agree, and all poses refined at once.

Poses here are homogeneous and multiply rows, so that `first @ second` does the first first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices, matmul, roundoff
from jaxot.core.programs import program
from jaxot.core.trees import State, repeat
from jaxot.registration.contact import within
from jaxot.registration.geometry import median, rigid_inverse
from jaxot.registration.information import Stiffness
from jaxot.registration.models import Model

_AGREED = (
    1.0  # In spacings: how far a pair may be from what a loop says. Right ones are within 0.3.
)
_DRIFT = 0.5  # In radii. A long loop may miss by so much before it is closed. Not tuned.
_REWEIGHINGS = 16  # The steps in which the links find their weights. Not tuned.
_NARROWEST = 1 / 16  # Of their kernel, in spacings: what the best pairs of bunny scans miss by.
_STEPS = 100  # Of Gauss-Newton, which then needs one or two. It only ends a failure.


class Links(NamedTuple):
    """Pairs of scans, the pose that lays the first of each on the second, and how sure that is."""

    pairs: Array
    poses: Array
    trusted: Array
    overlaps: Array
    stiffness: Stiffness


class Layout(NamedTuple):
    """Each scan's pose in the frame of the `root`, which is the first that is `placed`."""

    poses: Array
    placed: Array
    root: Array
    used: Array  # Of the links.
    steps: Array
    settled: Array


def homogeneous(pose: Array) -> Array:
    """From the (d + 1, d) pose of a linear model."""
    return jnp.concatenate([pose, jnp.eye(len(pose), dtype=pose.dtype)[:, -1:]], 1)


@program
def lay_out(links: Links, spacing: Array, *, count: int) -> Layout:
    """Chain the scans by the links that loops confirm best, then fit all links that agree."""
    slack = _AGREED * spacing.astype(links.poses.dtype)
    root = _root(links, count)
    poses, placed = _chained(links, _loop_votes(links, count, slack) + links.overlaps, root, count)

    trusted, free = links.trusted & placed[links.pairs[:, 0]], placed & (indices(count) != root)

    def refine(state: State) -> State:
        """Under a wide kernel long loops close. It narrows to the typical miss, and then holds."""
        misses, left = _squared_misses(links, state.poses), _REWEIGHINGS - state.count
        typical = jnp.sqrt(median(misses, trusted))
        width = jnp.clip(typical, slack * jnp.maximum(left / _REWEIGHINGS, _NARROWEST), slack)
        agrees = trusted & (misses < jnp.where(left > 1, _DRIFT, slack) ** 2)
        weights = jnp.where(
            left > 0, agrees * within(misses, width.astype(slack.dtype)), state.weights
        )
        poses = _gauss_newton(links, weights, state.poses, free)
        move = jnp.abs(poses - state.poses).max()
        return State(poses=poses, weights=weights, more=(left > 0) | (move**2 > roundoff(move)))

    end = repeat(refine, _STEPS, poses=poses, weights=links.overlaps, more=True)
    settled = ~end.more & jnp.isfinite(end.poses).all()
    return Layout(end.poses, placed, root, end.weights > 0, end.count, settled)


def _inverse(poses: Array) -> Array:
    return poses.at[..., :-1].set(rigid_inverse(poses[..., :-1]))


def _squared_moves(poses: Array) -> Array:
    """About how far each moves the points of a unit cloud, squared."""
    change = poses - jnp.eye(poses.shape[-1], dtype=poses.dtype)
    return jnp.sum(change[..., :-1, :] ** 2, (-2, -1)) / 2 + jnp.sum(change[..., -1, :] ** 2, -1)


def _misses(link: Array, source: Array, target: Array) -> Array:
    """The motion, in the target's frame, from where a link puts a source to where poses do."""
    return matmul(_inverse(link), matmul(source, _inverse(target)))


def _squared_misses(links: Links, poses: Array) -> Array:
    return _squared_moves(_misses(links.poses, *poses[links.pairs.T]))


def _both_ways(links: Links, count: int, forth: Array, back: Array) -> Array:
    """A (count, count) table of the links' values."""
    sources, targets = links.pairs.T
    table = jnp.zeros((count, count, *forth.shape[1:]), forth.dtype)
    # Links that are not trusted are written past the end, which drops them.
    sources = jnp.where(links.trusted, sources, count)
    return table.at[sources, targets].set(forth).at[targets, sources].set(back)


def _root(links: Links, count: int) -> Array:
    """The first scan, unless that has no link. Then the first of the largest group."""
    joined = _both_ways(links, count, links.trusted, links.trusted) | jnp.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        joined = matmul(jnp.float32(joined), jnp.float32(joined)) > 0
    sizes = joined.sum(1)
    return jnp.where(sizes[0] > 1, 0, lax.argmax(sizes, 0, jnp.int32))


def _loop_votes(links: Links, count: int, slack: Array) -> Array:
    """For each link, the triangles through it that close, less a little for those that do not."""
    poses = _both_ways(links, count, links.poses, _inverse(links.poses))

    def votes(pair: Array) -> Array:
        source, target = pair
        loops = matmul(poses[source, target], matmul(poses[target], poses[:, source]))
        closes, exists = _squared_moves(loops) < 3 * slack**2, loops[:, -1, -1] > 0
        return jnp.sum(closes * 1.5 - exists * 0.5, dtype=poses.dtype)

    return lax.map(votes, links.pairs)


def _chained(links: Links, merits: Array, root: Array, count: int) -> tuple[Array, Array]:
    """Poses along the spanning tree of greatest merit, and which scans it reaches."""

    def grow(_: Array, tree: tuple[Array, Array]) -> tuple[Array, Array]:
        poses, placed = tree
        leaving = links.trusted & (placed[links.pairs].sum(1) == 1)
        best = jnp.argmax(jnp.where(leaving, merits, -jnp.inf))
        (source, target), link = links.pairs[best], links.poses[best]
        forth = placed[target]
        pose = jnp.where(forth, matmul(link, poses[target]), matmul(_inverse(link), poses[source]))
        new = jnp.where(leaving.any(), jnp.where(forth, source, target), count)
        return poses.at[new].set(pose), placed.at[new].set(True)

    rest = jnp.broadcast_to(jnp.eye(links.poses.shape[1]), (count, *links.poses.shape[1:]))
    return lax.fori_loop(1, count, grow, (rest.astype(links.poses.dtype), indices(count) == root))


def _gauss_newton(links: Links, weights: Array, poses: Array, free: Array) -> Array:
    """One step for the `free` scans, on the misfit that the links' matched points would have."""
    (count, p, _), dtype = poses.shape, poses.dtype
    rigid, size = Model.bare("rigid", dtype), p * (p - 1) // 2

    def stepped(pose: Array, step: Array) -> Array:
        return homogeneous(pose[:, :-1] + rigid.change(pose[:, :-1], step))

    def products(link: Array, ends: Array, stiffness: Stiffness) -> Array:
        """Of the derivatives of a link's miss by its two scans' steps, and of the miss itself."""

        def miss(steps: Array) -> Array:
            return (_misses(link, *jax.vmap(stepped)(ends, steps)) - jnp.eye(p, dtype=dtype))[
                :, :-1
            ]

        at, slope = jax.linearize(miss, jnp.zeros((2, size), dtype))
        slopes = jax.vmap(slope)(jnp.eye(2 * size, dtype=dtype).reshape(-1, 2, size))
        return stiffness.between(jnp.concatenate([slopes, at[None]]))

    blocks = jax.vmap(products)(links.poses, poses[links.pairs], links.stiffness)
    blocks = jnp.where(weights[:, None, None] > 0, weights[:, None, None] * blocks, 0)
    slots = (links.pairs[..., None] * size + indices(size)).reshape(len(blocks), -1)
    hessian = jnp.zeros((count * size,) * 2, dtype)
    hessian = hessian.at[slots[:, :, None], slots[:, None]].add(blocks[:, :-1, :-1])
    slope = jnp.zeros(count * size, dtype).at[slots].add(blocks[:, :-1, -1])
    # A unit diagonal lets links of any stiffness share the solve.
    scale = jnp.where(
        free.repeat(size) & (hessian.diagonal() > 0), lax.rsqrt(hessian.diagonal()), 0
    )
    system = scale * hessian * scale[:, None] + 16 * roundoff(scale) * jnp.eye(
        len(scale), dtype=dtype
    )
    steps = -scale * jnp.linalg.solve(system, scale * slope)
    return jax.vmap(stepped)(poses, steps.reshape(count, size))
