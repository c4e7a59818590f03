"""Find the transform between two clouds whose correspondence is unknown."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from jaxot.core.buckets import buckets, cut, cut_vectors, is_plain, padded
from jaxot.core.checks import Maybe, as_count, as_scalar, as_size, as_vector, require_choice
from jaxot.core.programs import in_stages
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import report
from jaxot.engine.implicit import DIFF_MODES
from jaxot.registration.clusters import UNCLUSTERED
from jaxot.registration.complete import Route, match_completely
from jaxot.registration.geometry import Cloud
from jaxot.registration.inputs import as_clouds, as_start
from jaxot.registration.models import MODELS, degrees_of_freedom
from jaxot.registration.optimizers import trace_optimizer
from jaxot.registration.partial import match_partly
from jaxot.registration.planes import has_planes
from jaxot.registration.result import Registration, conclude
from jaxot.registration.scans import describe
from jaxot.registration.scene import Options, prepare
from jaxot.registration.search import find_pose, sampled
from jaxot.registration.transforms import ThinPlateSpline, Transform, in_bucket, with_first_controls
from jaxot.registration.verdict import weigh
from jaxot.registration.voxels import thin_pair, unthinned

_SEARCHES = ("auto", "local", "global")
_NEARLY_EQUAL = 1.25  # Clouds whose buckets are within this factor share the larger.


@on_any_mesh
def register(
    source: ArrayLike,
    target: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    model: str = "rigid",
    search: str = "auto",
    partial: bool = True,
    init: Registration | Transform | ArrayLike | None = None,
    prior: ArrayLike = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    support: int | None = None,
    epsilon: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    diff: str = "reverse",
    smoothing: ArrayLike = 1.0,
    control_points: int = 128,
    history: int | None = None,
    max_distance: ArrayLike | None = None,
    voxel: ArrayLike | None = None,
) -> Registration:
    """Find the transform that lays `source` on `target`, and which points then match.

    The defaults suit scans in any pose and units, with noise, outliers and partial overlap.
    A repeated point counts once, and stray far points are left out of the fit. Converged means
    stationary, not best of all poses. The transform is differentiable in the clouds, their weights,
    `prior` and `smoothing`.

    Args:
        source: (n, d) points.
        target: (m, d) points.
        a: (n,) weights of the source. Only their ratios count, and 0 is padding.
        b: (m,) weights of the target.
        model: "rigid", "similarity", "affine" or "tps" (thin-plate spline).
        search: "local" starts from `init`, or with the centroids aligned. "global" finds any pose
            in 2-D and 3-D. "auto" is global where that applies and there is no `init`.
        partial: whether points may stay unmatched. If not, all mass is matched: one to one for
            equal sizes and uniform weights.
        init: an earlier result, a transform, or a homogeneous matrix. The fit ends at the optimum
            near it, unless another is clearly better.
        prior: adds `prior * |matrix - I|^2` to the mean squared distance.
        optimizer: an optax optimiser to update the pose by gradient, in place of the closed form.
        support: how many partners a point may have at a time. By default it is chosen by size.
        epsilon: the last of the path, in the target's units squared. By default it suits the
            misfit, and is a constant under differentiation.
        tol: bound on how far one more update would move the points, over the clouds' radius.
            By default 1e-8 in float64 and 1e-5 in float32.
        max_steps: bound on the pose updates after the search.
        diff: "reverse" for grad and hessian; "forward" adds jvp and jacfwd.
        smoothing: a spline's stiffness. Its bending energy has the weight `smoothing * epsilon`, or
            as little as a sixteenth of that if the data ask for it and `epsilon` is left out.
        control_points: the most control points that a spline may have.
        history: how many steps to record in the result's `history`.
        max_distance: points that are farther apart are never matched. In the target's units.
        voxel: thin both clouds to the mean of each cube of this size first. In the target's units.

    >>> import jax.numpy as jnp
    >>> source = jnp.array([[0.0, 0.0], [4.0, 0.0], [0.0, 2.0], [1.0, 1.0], [3.0, 3.0]])
    >>> target = source[::-1] @ jnp.array([[0.0, 1.0], [-1.0, 0.0]]) + 5
    >>> result = register(source, target)
    >>> result.matches.tolist(), result.transform(jnp.array([2.0, 1.0])).round(6).tolist()
    ([4, 3, 2, 1, 0], [4.0, 7.0])
    """
    require_choice("model", model, MODELS)
    require_choice("search", search, _SEARCHES)
    require_choice("diff", diff, DIFF_MODES)
    (x, y), offsets = as_clouds(("source", "target"), (source, target), (a, b))
    if search == "global" and not has_planes(x):
        raise ValueError(f"search='global' needs 2-D or 3-D points, not {x.shape[1]}-D")
    if not isinstance(partial, bool | np.bool_):
        raise ValueError(f"partial must be True or False, not {partial!r}")
    if max_distance is not None and not partial:
        raise ValueError("max_distance needs partial=True, since all mass is matched otherwise")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}")
    n, m, dtype = len(x), len(y), x.dtype
    a, b = as_vector("a", a, n, dtype), as_vector("b", b, m, dtype)
    init = init.transform if isinstance(init, Registration) else init
    init = init.affine if isinstance(init, ThinPlateSpline) and model != "tps" else init
    start, last_row = (None, None) if init is None else as_start(init, offsets)
    usual, voxel = Options.default(dtype), as_scalar("voxel", voxel, dtype)
    options = Options(
        model=model,
        optimizer=None,
        support=None if support is None else as_size("support", support),
        diff=diff,
        control_points=as_size("control_points", control_points),
        history=None if history is None else as_size("history", history),
        partial=partial,
        prior=as_scalar("prior", prior, dtype),
        smoothing=as_scalar("smoothing", smoothing, dtype),
        epsilon=as_scalar("epsilon", epsilon, dtype),
        tol=as_scalar("tol", usual.tol if tol is None else tol, dtype),
        max_steps=as_count("max_steps", usual.max_steps if max_steps is None else max_steps),
        max_distance=as_scalar(
            "max_distance", np.inf if max_distance is None else max_distance, dtype
        ),
    )
    plain, voxels, faults = is_plain((x, y, a, b, start, last_row, options, voxel)), None, []
    if voxel is not None:
        clouds = _in_buckets(x, y, a, b) if plain else (x, y, a, b)
        means, voxels, faults = thin_pair(*clouds, voxel, scales=model != "rigid")
        (x, a), (y, b) = map(_without_padding, means) if plain else means
    sizes, may_pair = (len(x), len(y)), a is not None or b is not None or n == m
    if plain:
        x, y, a, b = _in_buckets(x, y, a, b)
        start, may_pair = in_bucket(start), bool(np.count_nonzero(a) == np.count_nonzero(b))
        if not partial:
            options = dataclasses.replace(options, epsilon=Maybe.of(options.epsilon, dtype))
    if optimizer is not None:
        size = degrees_of_freedom(model, x.shape[1], min(options.control_points, len(x)))
        optimizer = trace_optimizer(optimizer, jax.ShapeDtypeStruct((size,), dtype), dtype)
        options = dataclasses.replace(options, optimizer=optimizer)
    everywhere = search == "global" or (search == "auto" and init is None and has_planes(x))
    route = None if partial else Route.of(*sizes, options.support, epsilon is not None, may_pair)
    inputs = (x, y, offsets), (a, b), (start, last_row), options, faults
    result = _register(inputs, voxels, tol is not None, everywhere=everywhere, route=route)
    if plain:
        transform, matches = with_first_controls(result.transform, sizes[0]), cut(result.matches, n)
        result = dataclasses.replace(result, transform=transform, matches=matches)
    return report(result)


@in_stages
def _register(
    inputs: Any, voxels: Any, strict: bool, *, everywhere: bool, route: Route | None
) -> Registration:
    """Each stage is a program of its own, so that other options and sizes can reuse it."""
    scene, pose, options = prepare(*inputs)
    (both, start), shortlist = sampled(scene, pose), None
    scans = describe(both, shapes=everywhere)
    if everywhere or (route is None and options.model != "tps"):
        pose, shortlist = find_pose(scene, scans, start, everywhere)
    if route is None:
        outcome = match_partly(scene, pose, scans.spacing, options)
    else:
        outcome = match_completely(scene, pose, options, route)
    evidence = weigh(scans, scene.model, outcome.pose, shortlist)
    result = conclude(scene, outcome, shortlist, evidence, strict)
    return result if voxels is None else unthinned(result, scene, outcome.pose, voxels)


def _without_padding(cloud: Cloud) -> Cloud:
    """A cloud whose padding is at its end."""
    return cut_vectors(cloud, int(np.count_nonzero(cloud.weights)) or 1)


def _in_buckets(x: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """Clouds and weights, padded. A cloud that is too small to be clustered stays so."""
    sizes = buckets(len(x), len(y))
    if max(sizes) <= _NEARLY_EQUAL * min(sizes):
        sizes = max(sizes), max(sizes)

    def side(points: Any, weights: Any, size: int) -> tuple[Any, Any]:
        size = min(size, UNCLUSTERED) if len(points) <= UNCLUSTERED else size
        weights = np.ones(len(points), points.dtype) if weights is None else weights
        return padded(points, size), padded(weights, size)

    (x, a), (y, b) = side(x, a, sizes[0]), side(y, b, sizes[1])
    return x, y, a, b
