"""Which problems suit the simplex method: those whose points crowd together."""

from typing import Any, TypeGuard

import jax.numpy as jnp
from jax import Array, lax

from jaxot.core.buckets import is_plain
from jaxot.core.numerics import indices, matmul, tiny
from jaxot.core.pairs import scramble
from jaxot.core.programs import program
from jaxot.core.xla import has_one_kernel
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form
from jaxot.costs.inputs import Checked, shape_and_type, to_form
from jaxot.costs.metrics import is_builtin, sqeuclidean
from jaxot.costs.types import Edges
from jaxot.spatial.copies import Copies

_SIDES = 512, 2**22  # Smaller problems suit the dense path. Float32 must hold a node's number.
_MOST_POINTS = 2**15  # That differ. Pivots on more are slow.
_PROBES = 64  # Points by which a cloud's spacing is judged. Not tuned.
_LANDMARKS = 8  # Partners that place a line of a matrix. Not tuned.
_UNEVEN = 16  # Variance over n squared spacings: about 1 for a square or a Gaussian, less in 3-D.
_ALIKE = 0.25  # How much the costs of neighbours may differ, over those of others. Not tuned.


def pivots_first(cost: Checked, a: Any, b: Any, matching: bool = True) -> bool:
    """Whether to try the simplex method. A trace cannot look, and leaves that to `is_uneven`.

    On very many points only a `matching` of copies is worth compiling it unseen.
    """
    side = max(shape_and_type(cost)[:2])
    if isinstance(cost, Edges) or not _SIDES[0] < side <= _SIDES[1]:
        return False
    if is_plain((cost, a, b)):
        return bool(is_uneven(cost, a, b))
    return (matching or side <= _MOST_POINTS) and has_one_kernel()


@program
def is_uneven(cost: Checked, a: Array | None, b: Array | None) -> Array:
    """Whether a cloud's points lie far closer than its extent suggests, where pivots are fast."""
    cost, weights = lax.stop_gradient((cost, (a, b)))
    sizes = shape_and_type(cost)[:2]
    live = [jnp.ones(n, bool) if w is None else w > 0 for w, n in zip(weights, sizes, strict=True)]
    form = to_form(cost, live[0], live[1])[0]
    x, y = places(form, live[0], live[1])
    uneven = (_is_clumped(form, x, *live) | _is_clumped(form.T, y, *live[::-1])) & has_one_kernel()
    if max(sizes) > _MOST_POINTS:
        sides = (Copies.of(p, side.astype(p.dtype)) for p, side in zip((x, y), live, strict=True))
        uneven &= jnp.maximum(*(jnp.sum(side.merged > 0) for side in sides)) <= _MOST_POINTS
    if not is_distance(form):  # A tree cannot hold a forbidden pair.
        forbidden = form.map(lambda c, u, v: jnp.float32(u & v & (c == jnp.inf)), *live)
        uneven &= forbidden.sum(1).sum() == 0
    return lax.platform_dependent(cpu=lambda: uneven, default=lambda: jnp.array(False))


def is_distance(cost: Form) -> TypeGuard[Blockwise]:
    return isinstance(cost, Blockwise) and is_builtin(cost.metric)


def places(cost: Form, rows: Array, cols: Array) -> tuple[Array, Array]:
    """Points for both sides. Other costs place a line by how it differs between a few partners."""
    if is_distance(cost):
        return cost.x, cost.y
    row_marks, col_marks = (_drawn(live, min(_LANDMARKS, *cost.shape)) for live in (rows, cols))
    x = jnp.where(rows[:, None], cost.at(indices(len(rows))[:, None], col_marks), 0)
    y = jnp.where(cols[:, None], cost.at(row_marks, indices(len(cols))[:, None]), 0)
    return x - x.mean(1, keepdims=True), y - y.mean(1, keepdims=True)


def _drawn(live: Array, count: int) -> Array:
    """Live lines at random: even steps through a grid would all fall on one of its rows."""
    ranks = scramble(indices(count), jnp.int32(0), 1) % jnp.uint32(jnp.maximum(live.sum(), 1))
    is_before = jnp.cumsum(live, dtype=jnp.int32) <= jnp.int32(ranks)[:, None]
    return jnp.minimum(is_before.sum(1, jnp.int32), len(live) - 1)


def _is_clumped(cost: Form, points: Array, rows: Array, cols: Array) -> Array:
    count, probes = rows.sum(dtype=points.dtype), _drawn(rows, _PROBES)
    others = rows & (probes[:, None] != indices(len(rows)))
    gaps = jnp.where(others, Blockwise(points, points).rows_at(probes), jnp.inf)
    variance = matmul(rows / count, sqeuclidean(points, matmul(rows / count, points)))
    # With this floor a few duplicates do not rule.
    spacings = jnp.maximum(gaps.min(1), 1e-12 * variance + tiny(gaps))
    clumped = variance > _UNEVEN * count * jnp.exp(jnp.log(spacings).mean())
    if is_distance(cost):
        return clumped

    def unlike(partners: Array) -> Array:
        apart = jnp.where(cols, cost.rows_at(probes) - cost.rows_at(partners), 0)
        return jnp.abs(apart - apart.sum(1, keepdims=True) / cols.sum()).sum(1, where=cols)

    # Places also coincide where they say nothing, as for costs that are mostly equal.
    alike = unlike(lax.argmin(gaps, 1, jnp.int32)) <= _ALIKE * unlike(jnp.roll(probes, 1))
    return clumped & (2 * alike.sum() > _PROBES)
