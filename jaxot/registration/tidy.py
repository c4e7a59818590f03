"""Repeated and stray points, which are set aside so that they change nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.arrays import take, total
from jaxot.core.numerics import indices, matmul, ratio
from jaxot.core.pairs import first_listing, scramble
from jaxot.core.trees import State, repeat
from jaxot.registration.geometry import Cloud, dot, stacked

_PEEL = 2.0  # In mean distances. Far points lie beyond it while they are under a quarter of all.
_LEAST_CORE = 2 / 3  # Peeling stops at this share, as a scan that thins out has no last layer.
# Where shells begin that end twice as far out, in the core's mean distances from its centre. Strays
# lie beyond an empty shell, whereas the walls of a corridor recede without a gap. The search copes
# with points inside the first shell. Beyond the last, keypoints could not resolve the core.
_SHELLS = (4, 8, 16, 32, 64)
_FEW = 16  # More points beyond a gap are a second object, unless beyond all shells. Not tuned.


class Rows(NamedTuple):
    """The clouds with their strays, and for each source point the copy that stands for it.

    Their weights need not sum to 1.
    """

    source: Cloud
    target: Cloud
    first: Array


def set_aside(
    source: Cloud, target: Cloud, partial: Array | bool, weighted: bool
) -> tuple[Cloud, Cloud, Rows, Array]:
    """The clouds to fit, their rows, and whether they can be matched one to one."""
    both, n, m = stacked(source, target), len(source.points), len(target.points)

    def apart(points: Array, weights: Array) -> tuple[Cloud, Cloud]:
        return Cloud(points[0, :n], weights[0, :n]), Cloud(points[1, :m], weights[1, :m])

    def equally_many(live: Array) -> Array:
        counts = matmul(live, jnp.ones(live.shape[1], both.weights.dtype))
        return counts[0] == counts[1]

    paired, (first, weights, stray) = jnp.array(n == m), jax.vmap(_tidy)(both)
    if weighted:
        heavy = both.weights >= (1 - 1e-6) * both.weights.max(1, keepdims=True)
        paired = jnp.all(~both.live | heavy) & equally_many(both.live)
    # Where every point is promised a partner of its own, so is every copy.
    keep_repeats = paired & jnp.logical_not(partial)
    first = jnp.where(keep_repeats, indices(n), first[0, :n])
    weights = jnp.where(keep_repeats, both.weights, weights)
    near = jnp.where(stray, 0, weights)
    shares = ratio(near, near.sum(1, keepdims=True))
    fitted = apart(jnp.where(near[..., None] > 0, both.points, 0), shares)
    rows = Rows(*apart(lax.stop_gradient(both.points), weights), first)
    return *fitted, rows, paired & equally_many(near > 0)


def tidied(cloud: Cloud) -> Cloud:
    """One cloud, in which repeats and strays have become padding."""
    _, weights, stray = _tidy(cloud)
    return cloud._replace(weights=weights).take(indices(len(weights)), ~stray)


def _tidy(cloud: Cloud) -> tuple[Array, Array, Array]:
    """Each point's first copy; for those their copies' largest weight; and which are strays."""
    first, weights = without_repeats(cloud)
    return first, weights, take(_strays(lax.stop_gradient(cloud.points), weights > 0), first)


def without_repeats(cloud: Cloud) -> tuple[Array, Array]:
    """Each point's first copy, and weights that give that the largest of its copies'."""
    first = first_copies(lax.stop_gradient(cloud.points), cloud.live)
    return first, jnp.zeros_like(cloud.weights).at[first].max(cloud.weights)


def first_copies(points: Array, live: Array) -> Array:
    """For each live point the index of the first that equals it; for padding its own."""
    unsigned_zeros = jnp.where(points == 0, 0, points)
    words = lax.bitcast_convert_type(unsigned_zeros, jnp.uint32).reshape(len(points), -1)
    places = indices(words.shape[1])
    seeds = jnp.arange(2, dtype=jnp.uint32)[:, None, None]
    # Two halves of a 64-bit hash stand for the point.
    low, high = scramble(words, places, seeds).sum(-1, dtype=jnp.uint32)
    return first_listing(low, high, live)


def _strays(points: Array, live: Array) -> Array:
    """The points far outside the core, which is what is left when outer layers are peeled off."""
    largest, ones = jnp.finfo(points.dtype).max / 64, jnp.ones(len(points), points.dtype)
    axes = jnp.clip(points, -largest, largest).T  # so that differences and reciprocals exist
    count = matmul(live, ones)

    def peel(state: State) -> State:
        core, share = state.core, state.core / jnp.maximum(state.size, 1)
        offsets = axes - jnp.sum(share * axes, 1, keepdims=True)
        offsets = ratio(offsets, jnp.where(core, jnp.abs(offsets), 0).max())
        distances = jnp.sqrt(total(offsets**2))
        distances = ratio(distances, matmul(share, jnp.where(core, distances, 0)))
        inner = core & (distances <= _PEEL)
        left = matmul(inner, ones)
        more = (left < state.size) & (left >= _LEAST_CORE * count)
        return State(core=inner, size=left, distances=distances, more=more)

    distances = repeat(peel, len(live), core=live, size=count, distances=ones, more=True).distances
    edges = jnp.array([*_SHELLS, 2 * _SHELLS[-1]], points.dtype)
    beyond = matmul(live & (distances > edges[:, None]), ones)
    gap = (beyond[:-1] == beyond[1:]) & (beyond[1:] <= _FEW)
    return live & (distances > jnp.where(gap, edges[:-1], edges[-1]).min())


def match_strays(moved: Array, stray: Array, target: Cloud, radius: Array) -> Array:
    """For each `stray` point the nearest live target point within `radius`; else -1."""
    waiting = jnp.int32(-2)

    def match_next(matches: Array) -> Array:
        row = lax.argmin(matches, 0, jnp.int32)
        offsets = target.points - lax.dynamic_index_in_dim(moved, row)
        squared = dot(offsets, offsets)
        within = target.live & (squared <= radius**2)
        best = lax.argmin(jnp.where(within, squared, jnp.inf), 0, jnp.int32)
        return matches.at[row].set(jnp.where(take(within, best), best, -1))

    start = jnp.where(stray, waiting, -1)
    return lax.while_loop(lambda matches: matches.min() == waiting, match_next, start)
