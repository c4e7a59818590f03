"""Repeated and stray points, which are set aside so that they change nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.numerics import indices, matmul, ratio
from jaxot.core.pairs import first_listing, scramble
from jaxot.core.xla import take
from jaxot.registration.geometry import Cloud, dot

_PEEL = 2.0
"""In mean distances. Far points lie beyond this as long as they are under a quarter of a cloud."""

_LEAST_CORE = 2 / 3
"""The share of the points at which peeling stops: a scan that thins out has no last layer."""

_SHELLS = (4, 8, 16, 32, 64)
"""Where shells begin that end twice as far out, in the core's mean distances from its centre.

Strays lie beyond an empty shell, whereas the walls of a corridor recede without a gap. The search
copes with points inside the first shell. Beyond the last, keypoints could not resolve the core.
"""

_FEW = 16
"""More points than this beyond a gap are a second object, unless they are beyond all shells."""


class Tidied(NamedTuple):
    """For each point its first copy, its weight if it is one (else 0), and whether it is stray."""

    first: Array
    weights: Array
    stray: Array


def tidy(cloud: Cloud) -> Tidied:
    """Find a cloud's repeats and strays. Copies count once, with their largest weight."""
    points = lax.stop_gradient(cloud.points)
    first = first_copies(points, cloud.live)
    weights = jnp.zeros_like(cloud.weights).at[first].max(cloud.weights)
    return Tidied(first, weights, take(_strays(points, weights > 0), first))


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
    points = jnp.clip(points, -largest, largest)  # so that differences and reciprocals exist
    count = matmul(live, ones)
    State = tuple[Array, Array, Array, Array]

    def peel(state: State) -> State:
        core, size, *_ = state
        share = core / jnp.maximum(size, 1)
        offsets = points - matmul(share, points)
        offsets = ratio(offsets, jnp.where(core[:, None], jnp.abs(offsets), 0).max())
        distances = jnp.sqrt(dot(offsets, offsets))
        distances = ratio(distances, matmul(share, jnp.where(core, distances, 0)))
        inner = core & (distances <= _PEEL)
        left = matmul(inner, ones)
        return inner, left, distances, (left < size) & (left >= _LEAST_CORE * count)

    start = live, count, points[:, 0], jnp.array(True)
    distances = lax.while_loop(lambda state: state[3], peel, start)[2]
    edges = jnp.array([*_SHELLS, 2 * _SHELLS[-1]], points.dtype)
    beyond = matmul(live & (distances > edges[:, None]), ones)
    gap = (beyond[:-1] == beyond[1:]) & (beyond[1:] <= _FEW)
    return live & (distances > jnp.where(gap, edges[:-1], edges[-1]).min())


def match_strays(moved: Array, stray: Array, target: Cloud, radius: Array) -> Array:
    """For each `stray` point the nearest live target point within `radius`; else -1."""
    n, rows = len(stray), indices(len(stray))

    def after(row: Array) -> Array:
        """The next stray's row, or n."""
        return lax.argmax(jnp.append(stray & (rows > row), True), 0, jnp.int32)

    def match(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, matches = state
        offsets = target.points - lax.dynamic_index_in_dim(moved, row)
        squared = dot(offsets, offsets)
        within = target.live & (squared <= radius**2)
        best = lax.argmin(jnp.where(within, squared, jnp.inf), 0, jnp.int32)
        return after(row), jnp.where((rows == row) & take(within, best), best, matches)

    start = after(jnp.int32(-1)), jnp.full(n, -1, jnp.int32)
    return lax.while_loop(lambda state: state[0] < n, match, start)[1]
