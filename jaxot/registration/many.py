"""Register any number of scans of one thing to each other."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.core.buckets import bucket, is_plain, like, padded
from jaxot.core.checks import as_scalar, as_vector, positive
from jaxot.core.numerics import indices, matmul
from jaxot.core.programs import in_stages, program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Fault, Faults, Result, Status, any_fault, first_status, report
from jaxot.core.trees import blank, poison, pytree
from jaxot.registration.geometry import Cloud, centred, median
from jaxot.registration.inputs import as_clouds, clean
from jaxot.registration.models import Frames, Model, radius
from jaxot.registration.partial import match_partly
from jaxot.registration.planes import has_planes
from jaxot.registration.pose_graph import Layout, Links, homogeneous, lay_out
from jaxot.registration.result import conclude
from jaxot.registration.scans import Scans, describe
from jaxot.registration.scene import Options, Scene
from jaxot.registration.search import search, settle
from jaxot.registration.shortlist import Shortlist
from jaxot.registration.surfaces import samples
from jaxot.registration.tidy import Rows, tidied
from jaxot.registration.transforms import Rigid
from jaxot.registration.verdict import weigh
from jaxot.registration.voxels import in_voxels

_FITTED = 8192  # The points of a source that refine a pair. Not tuned.


@pytree
class Alignment(Result):
    """The poses of many scans in one frame. `steps` counts their joint updates.

    Attributes:
        transforms: a batch of `Rigid` transforms, each onto the first cloud that is placed. That is
            the first of all, unless it fits no other. A cloud that is left out gets the identity.
        placed: (k,) whether each cloud has found its place.
        pairs: (p, 2) the source and target of each pair that the poses rest on. Under `jit`, rows
            of -1 follow.
    """

    transforms: Rigid
    placed: Array
    pairs: Array


@on_any_mesh
def register_all(
    clouds: Sequence[ArrayLike],
    weights: Sequence[ArrayLike | None] | None = None,
    *,
    pairs: ArrayLike | None = None,
    voxel: ArrayLike | None = None,
) -> Alignment:
    """Bring rigid scans in any poses into one frame, and leave out those that fit nowhere.

    Pairs are registered and judged as by `register`. Those that are ambiguous, or disagree with
    others round a loop, are dropped, and all poses are fitted to the rest. It has no derivative.

    Args:
        clouds: k >= 2 arrays (n_k, d) in the same units, where d is 2 or 3.
        weights: for each cloud, (n_k,) weights or None. Only their ratios count, and 0 is padding.
        pairs: (p, 2) indices of the clouds that may overlap, not traced. By default all pairs.
        voxel: thin each cloud to the mean of each cube of this size first.

    >>> whole = np.random.default_rng(0).normal(size=(60, 2)) * [2, 1]
    >>> turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    >>> joined = register_all([whole[:50], whole[10:] @ turn + 5, whole[5:55] - 3])
    >>> joined.placed.tolist(), joined.transforms.translation[2].round(6).tolist()
    ([True, True, True], [3.0, 3.0])
    """
    weights = [None] * len(clouds) if weights is None else weights
    if len(clouds) < 2 or len(weights) != len(clouds):
        raise ValueError(
            f"register_all needs two clouds or more, and any weights for each: "
            f"it got {len(clouds)} and {len(weights)}"
        )
    names = [f"cloud {number}" for number in range(len(clouds))]
    points, offsets = as_clouds(names, clouds, weights)
    if not has_planes(points[0]):
        raise ValueError(f"register_all needs 2-D or 3-D points, not {points[0].shape[1]}-D")
    dtype, size = points[0].dtype, bucket(max(map(len, points)))
    masses = [
        np.ones(len(x), dtype)
        if a is None
        else as_vector(f"the weights of {name}", a, len(x), dtype)
        for name, x, a in zip(names, points, weights, strict=True)
    ]
    voxel = as_scalar("voxel", voxel, dtype)
    plain = is_plain((points, masses, voxel))
    stacks = Cloud(*(_stacked(parts, size, plain) for parts in (points, masses)))
    scans, faults = _checked(stacks, voxel)
    if plain and voxel is not None:
        size = bucket(int(np.count_nonzero(scans.weights, axis=1).max()))
        scans = jax.tree.map(lambda part: np.asarray(part)[:, :size], scans)
    result = _register_all(scans, offsets, _as_pairs(pairs, len(clouds)), faults)
    if plain:
        used = np.asarray(result.pairs)
        result = dataclasses.replace(result, pairs=like(result.pairs, used[used[:, 0] >= 0]))
    return report(result)


def _stacked(parts: list[Any], size: int, plain: bool) -> Any:
    if plain:
        return np.stack([padded(part, size) for part in parts])
    return jnp.stack([jnp.pad(x, [(0, size - len(x)), (0, 0)][: x.ndim]) for x in parts])


def _as_pairs(pairs: Any, count: int) -> np.ndarray:
    """Each pair once, with the later cloud as its source."""
    listed = np.asarray([*itertools.combinations(range(count), 2)] if pairs is None else pairs)
    if listed.dtype.kind not in "iu" or listed.shape[1:] != (2,) or len(listed) == 0:
        raise ValueError(f"pairs must be whole numbers of shape (p, 2), not {listed.shape}")
    if listed.min() < 0 or listed.max() >= count or np.any(listed[:, 0] == listed[:, 1]):
        raise ValueError(f"each of pairs must name two different clouds from 0 to {count - 1}")
    return np.unique(np.sort(listed)[:, ::-1], axis=0).astype(np.int32)


@program
def _checked(clouds: Cloud, voxel: Array | None) -> tuple[Cloud, Faults]:
    """Clouds that are safe to compute with, and of each check the first cloud's that fails it."""
    clouds, faults = jax.vmap(lambda cloud: clean("cloud {}", *cloud))(lax.stop_gradient(clouds))

    def first(fault: Fault) -> Fault:
        index = jnp.argmax(fault.found)
        numbers = index, *(number[index] for number in fault.numbers)
        return Fault(fault.message, fault.found[index], numbers)

    if voxel is not None:
        clouds = lax.map(lambda cloud: in_voxels(cloud, voxel)[0], clouds)
    return clouds, [*map(first, faults), positive("voxel", voxel)]


@in_stages
def _register_all(clouds: Cloud, offsets: Array, pairs: Any, faults: Faults) -> Alignment:
    clouds, both, centres, unit = _in_frames(clouds, offsets)
    scans = describe(both, shapes=True)
    links = _linked(clouds, scans, pairs, _searched(scans, pairs))
    layout = lay_out(links, scans.spacing, count=len(offsets))
    return _aligned(layout, pairs, centres, unit, faults)


@program
def _in_frames(clouds: Cloud, offsets: Array) -> tuple[Cloud, Cloud, Array, Array]:
    """The clouds about their own centres in one unit, samples of them, the centres, the unit."""
    clouds, centres = lax.map(lambda cloud: centred(tidied(cloud)), clouds)
    radii = jax.vmap(radius)(clouds)
    unit = jnp.where(radii.max() > 0, median(radii, radii > 0), 1)
    clouds = clouds._replace(points=clouds.points / unit)
    return clouds, samples(*map(Cloud, *clouds)), centres + offsets, unit


@program
def _searched(scans: Scans, pairs: Array) -> Shortlist:
    d = scans.samples.points.shape[-1]
    start = Model.bare("rigid", jnp.float32), jnp.eye(d + 1, d, dtype=jnp.float32)
    return lax.map(
        lambda pair: search(scans.chosen(pair), *start, everywhere=True, trusted=False), pairs
    )


@program
def _linked(clouds: Cloud, scans: Scans, pairs: Array, found: Shortlist) -> Links:
    """Refine and judge the pairs, but for those that have no clear best pose."""
    origin = jnp.zeros_like(clouds.points[0, 0])
    one, options = jnp.ones((), origin.dtype), Options.default(origin.dtype)
    model, frames = Model.bare("rigid", origin.dtype), Frames(origin, origin, one, one)

    def link(row: tuple[Array, Shortlist]) -> Links:
        pair, shortlist = row
        source, target = (Cloud(clouds.points[side], clouds.weights[side]) for side in pair)
        source, both = source.thinned(_FITTED), scans.chosen(pair)
        rows = Rows(source, target, indices(len(source.points)))
        scene = Scene(source, target, model, frames, jnp.array(False), [], rows)
        pose, shortlist = settle(scene, shortlist, everywhere=True)

        @jax.jit
        def refined() -> tuple[Any, ...]:
            outcome = match_partly(scene, pose, both.spacing, options)
            evidence = weigh(both, model, outcome.pose, shortlist)
            fit = conclude(scene, outcome, None, evidence, False)
            trusted = fit.converged & ~fit.ambiguous
            return homogeneous(outcome.pose), trusted, fit.overlap, fit._placed.stiffness

        is_clear = ~shortlist.has_rival(both.spacing)
        return Links(pair, *lax.cond(is_clear, refined, lambda: blank(refined)))

    return lax.map(link, (pairs, found))


@program
def _aligned(
    layout: Layout, pairs: Array, centres: Array, unit: Array, faults: Faults
) -> Alignment:
    """The result in the user's units."""
    matrices, wrong = layout.poses[:, :-1, :-1].mT, any_fault(faults)
    shifts = centres[layout.root] + unit * layout.poses[:, -1, :-1]
    shifts -= matmul(matrices, centres[..., None])[..., 0]
    moves = layout.placed & (indices(len(centres)) != layout.root)
    used = layout.used & ~wrong
    order = jnp.argsort(~used)
    return Alignment(
        status=first_status(
            (layout.settled, Status.CONVERGED), otherwise=Status.MAX_STEPS, faults=faults
        ),
        steps=layout.steps,
        _faults=faults,
        transforms=poison(Rigid(matrices, jnp.where(moves[:, None], shifts, 0)), wrong),
        placed=layout.placed & ~wrong,
        pairs=jnp.where(used[order, None], pairs[order], -1),
    )
