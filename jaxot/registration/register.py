"""Find the transform between two clouds whose correspondence is unknown."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxot.balancing.implicit import DIFF_MODES
from jaxot.costs.inputs import as_count, as_scalar, as_vector, require_choice
from jaxot.registration.annealing import cool_clusters
from jaxot.registration.complete import match_completely
from jaxot.registration.geometry import Cloud, dot, matmul, ratio, root
from jaxot.registration.inputs import as_clouds, as_size, clean, not_negative, positive
from jaxot.registration.models import MODELS, Frames, Model, normalise
from jaxot.registration.partial import NEIGHBOURS, match_partly
from jaxot.registration.path import Limits, Outcome
from jaxot.registration.result import Registration
from jaxot.registration.search import Shortlist, search
from jaxot.registration.surfaces import has_planes
from jaxot.registration.transforms import Affine, ThinPlateSpline, Transform
from jaxot.status import (
    Fault,
    Faults,
    Status,
    any_fault,
    first_status,
    poison,
    pytree,
    report,
    static,
)

_SEARCHES = ("auto", "local", "global")
_MAX_STEPS = 1000
_RIVAL = 0.85
_BENDING_RHO = 10.0
_BLURRED_NEIGHBOURS = 64


@pytree
class _Options:
    prior: Any
    smoothing: Any
    epsilon: Any
    tol: Any
    max_steps: Any
    model: str = static()
    everywhere: bool = static()
    partial: bool = static()
    optimizer: optax.GradientTransformation | None = static()
    support: int | None = static()
    control_points: int = static()
    diff: str = static()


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
) -> Registration:
    """Find the transform that lays `source` on `target`, and which points then match.

    The defaults suit scans in any pose and units, with noise, outliers and partial overlap.
    Converged means stationary, not best of all poses. The transform is differentiable in the
    clouds, their weights, `prior` and `smoothing`.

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
        init: an earlier result, a transform, or a homogeneous matrix.
        prior: adds `prior * |matrix - I|^2` to the mean squared distance.
        optimizer: an optax optimiser to update the pose by gradient, in place of the closed form.
        support: how many partners a point may have at a time. By default it is chosen by size.
        epsilon: the last of the path, in the target's units squared. By default it suits the
            misfit, and is a constant under differentiation.
        tol: bound on how far one more update would move the points, over the clouds' radius.
            By default 1e-8 in float64 and 1e-5 in float32.
        max_steps: bound on the pose updates after the search.
        diff: "reverse" for grad and hessian; "forward" adds jvp and jacfwd.
        smoothing: a spline's stiffness. Its bending energy has the weight `smoothing * epsilon`.
        control_points: the most control points that a spline may have.

    >>> source = jnp.array([[0.0, 0.0], [4.0, 0.0], [0.0, 2.0], [1.0, 1.0], [3.0, 3.0]])
    >>> target = source[::-1] @ jnp.array([[0.0, 1.0], [-1.0, 0.0]]) + 5
    >>> result = register(source, target)
    >>> result.matches.tolist(), result.transform(jnp.array([2.0, 1.0])).round(6).tolist()
    ([4, 3, 2, 1, 0], [4.0, 7.0])
    """
    require_choice("model", model, MODELS)
    require_choice("search", search, _SEARCHES)
    require_choice("diff", diff, DIFF_MODES)
    x, y, offsets = as_clouds(source, target, a, b)
    if search == "global" and not has_planes(x):
        raise ValueError(f"search='global' needs 2-D or 3-D points, not {x.shape[1]}-D")
    if not isinstance(partial, bool | np.bool_):
        raise ValueError(f"partial must be True or False, not {partial!r}")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.01), not {optimizer!r}")
    numbers = {"prior": prior, "smoothing": smoothing, "epsilon": epsilon, "tol": tol}
    options = _Options(
        **{name: as_scalar(name, value, x.dtype) for name, value in numbers.items()},
        max_steps=as_count("max_steps", _MAX_STEPS if max_steps is None else max_steps),
        model=model,
        everywhere=search == "global" or (search == "auto" and init is None and has_planes(x)),
        partial=bool(partial),
        optimizer=optimizer,
        support=None if support is None else as_size("support", support),
        control_points=as_size("control_points", control_points),
        diff=diff,
    )
    a, b = as_vector("a", a, len(x), x.dtype), as_vector("b", b, len(y), x.dtype)
    return report(_register(x, y, offsets, a, b, _as_start(init, x, model), options))


def _as_start(init: Any, like: Array, model: str) -> Transform | None:
    if init is None:
        return None
    d = like.shape[1]
    init = init.transform if isinstance(init, Registration) else init
    if isinstance(init, ThinPlateSpline) and model != "tps":
        init = init.affine
    if not isinstance(init, Affine | ThinPlateSpline):
        matrix = jnp.asarray(init)
        if matrix.shape != (d + 1, d + 1):
            raise ValueError(
                f"init must be a result, a transform or a homogeneous matrix of shape "
                f"{(d + 1, d + 1)}, not of shape {matrix.shape}"
            )
        init = Affine(matrix[:d, :d], matrix[:d, d])
    linear = init.affine if isinstance(init, ThinPlateSpline) else init
    if np.shape(linear.matrix) != (d, d) or np.shape(linear.translation) != (d,):
        raise ValueError(
            f"init must be one {d}-D transform; its matrix is {np.shape(linear.matrix)}"
        )
    start = init if isinstance(init, ThinPlateSpline) else Affine(init.matrix, init.translation)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, like.dtype), start)


@jax.jit
def _register(
    x: Array,
    y: Array,
    offsets: Array,
    a: Array | None,
    b: Array | None,
    init: Transform | None,
    options: _Options,
) -> Registration:
    source, faults = clean("source", x, a)
    target, target_faults = clean("target", y, b)
    faults |= target_faults | _option_faults(options, init)
    wrong = any_fault(faults)
    source, target, model, frames = normalise(
        source,
        target,
        offsets,
        options.model,
        options.prior,
        options.smoothing,
        options.control_points,
    )
    tol = options.tol
    if tol is None:
        tol = jnp.asarray(1e-8 if x.dtype == jnp.float64 else 1e-5, x.dtype)
    max_steps = jnp.where(wrong, 0, jnp.asarray(options.max_steps, jnp.int32))
    limits = Limits(lax.stop_gradient(tol), max_steps, options.optimizer)
    epsilon = None if options.epsilon is None else options.epsilon / frames.target_unit**2

    fixed = lax.stop_gradient((source, target, model, frames, init))
    pose, shortlist = _starting_pose(*fixed, options)
    if options.partial:
        outcome = _partly(source, target, model, pose, shortlist.spacing, epsilon, limits, options)
    else:
        paired = len(x) == len(y) if a is None and b is None else _is_paired(source, target)
        outcome = match_completely(
            source, target, model, pose, epsilon, options.support, paired, limits, options.diff
        )

    walk = outcome.walk
    stalled = (walk.status == Status.PRECISION_LIMIT.value) & (options.tol is None)
    close = stalled & (walk.move**2 < jnp.finfo(x.dtype).eps)
    matches = jnp.where(source.live & ~wrong, outcome.matches, -1)
    mass = jnp.where(matches >= 0, source.weights, 0)
    overlap, mass = 1 - jnp.sum(source.weights - mass), ratio(mass, mass.sum())
    misfit = model.move(outcome.pose, source.points) - target.points[matches]
    rivals = ratio(shortlist.scores[1:], shortlist.scores[0]).astype(x.dtype)
    linear = _search_model(model)
    values = {
        "transform": frames.transform(model, outcome.pose),
        "match_radius": outcome.match_radius * frames.target_unit,
        "rmse": root(matmul(mass, dot(misfit, misfit))) * frames.target_unit,
        "overlap": jnp.maximum(overlap, 0),
        "epsilon": lax.stop_gradient(walk.tuning.epsilon * frames.target_unit**2),
        "runners_up": lax.stop_gradient(
            jax.vmap(lambda pose: frames.transform(linear, pose))(shortlist.poses[1:])
        ),
        "runner_up_scores": rivals,
    }
    matched = Cloud(source.points, mass), Cloud(target.points[matches], mass)
    return Registration(
        status=first_status(faults, (close, Status.CONVERGED), otherwise=walk.status),
        steps=walk.steps,
        _faults=faults,
        matches=matches,
        ambiguous=jnp.any(rivals > _RIVAL) | _is_degenerate(model, *lax.stop_gradient(matched)),
        **poison(values, wrong),
    )


def _option_faults(options: _Options, init: Transform | None) -> Faults:
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(init)], bool).all()
    return (
        not_negative("prior", options.prior)
        | not_negative("smoothing", options.smoothing)
        | positive("epsilon", options.epsilon)
        | positive("tol", options.tol)
        | {"init holds NaN or infinity": Fault(~finite)}
    )


def _search_model(model: Model) -> Model:
    """A spline can fit any pose, so its pose is judged before it bends."""
    return model.simplified("similarity") if model.kind == "tps" else model


def _starting_pose(
    source: Cloud,
    target: Cloud,
    model: Model,
    frames: Frames,
    init: Transform | None,
    options: _Options,
) -> tuple[Array, Shortlist]:
    linear = _search_model(model)
    d, dtype = source.points.shape[1], source.points.dtype
    start = jnp.eye(d + 1, d, dtype=dtype)
    if init is not None:
        start = linear.project(
            frames.pose(init.affine if isinstance(init, ThinPlateSpline) else init)
        )
    shortlist = Shortlist(start[None], jnp.ones(1, dtype), jnp.full((), 0.1, dtype))
    if options.everywhere or (options.partial and model.kind != "tps"):
        found = search(source, target, linear, start, options.everywhere)
        shortlist = jax.tree.map(lambda leaf: leaf.astype(dtype), found)
        shortlist = shortlist._replace(poses=jax.vmap(linear.project)(shortlist.poses))
    elif isinstance(init, ThinPlateSpline):
        moved = init(frames.source_centre + frames.source_unit * source.points)
        supple = dataclasses.replace(model, smoothing=jnp.zeros((), dtype))
        bent = (moved - frames.target_centre) / frames.target_unit
        return supple.fit(model.features(source.points), source.weights, bent), shortlist
    elif init is not None and model.kind == "tps":
        return model.extend(frames.pose(init)), shortlist
    return model.extend(shortlist.poses[0]), shortlist


def _partly(
    source: Cloud,
    target: Cloud,
    model: Model,
    pose: Array,
    spacing: Array,
    epsilon: Array | None,
    limits: Limits,
    options: _Options,
) -> Outcome:
    steps = jnp.int32(0)
    if model.kind == "tps":
        fixed = lax.stop_gradient((source, target, model, pose, epsilon))
        walk = cool_clusters(*fixed, limits, _BENDING_RHO)[0]
        pose, steps, spacing = walk.pose, walk.steps, jnp.sqrt(8 * walk.tuning.epsilon)
    k = options.support or (NEIGHBOURS if epsilon is None else _BLURRED_NEIGHBOURS)
    return match_partly(
        source, target, model, pose, spacing, steps, epsilon, k, limits, options.diff
    )


def _is_paired(source: Cloud, target: Cloud) -> Array:
    """Whether both clouds have equally many points, all of one weight."""
    even = [
        jnp.all(~c.live | (c.weights >= (1 - 1e-6) * c.weights.max())) for c in (source, target)
    ]
    return even[0] & even[1] & (source.live.sum() == target.live.sum())


def _is_degenerate(model: Model, source: Cloud, target: Cloud) -> Array:
    """Whether the matched points span too few dimensions to fix the transform."""
    d = source.points.shape[1]
    needed = {"rigid": d - 1, "similarity": max(d - 1, 1)}.get(model.kind, d)
    variances = jnp.linalg.eigvalsh(jnp.stack([source.covariance(), target.covariance()]))
    spanned = jnp.sum(
        variances > 64 * jnp.finfo(variances.dtype).eps * (variances[:, -1:] + 1e-6), 1
    )
    return (spanned.min() < needed) | (source.weights.sum() == 0)
