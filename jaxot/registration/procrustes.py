"""The best transform between points whose correspondence is known."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.buckets import bucket, buckets, is_plain, padded
from jaxot.core.checks import as_array, as_real, as_scalar, as_size, not_negative, require_choice
from jaxot.core.numerics import matmul, ratio
from jaxot.core.programs import program
from jaxot.core.sharding import on_any_mesh
from jaxot.core.status import Faults, any_fault
from jaxot.core.trees import is_traced, poison
from jaxot.registration.inputs import as_clouds, clean
from jaxot.registration.models import MODELS, normalise
from jaxot.registration.transforms import Transform, with_first_controls


def procrustes(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    model: str = "rigid",
    prior: ArrayLike = 0.0,
    smoothing: ArrayLike = 0.0,
    control_points: int = 128,
) -> Transform:
    """The transform of least weighted mean squared distance from moved `source` to `target`.

    It is closed-form and differentiable to any order, on symmetric shapes too. What the points
    leave free, such as the turn about a line, stays nearest to the identity. Wrong values raise
    `ValueError`, or give NaN inside a JAX transformation.

    Args:
        source: (n, d) points.
        target: (n, d) points paired by row, or (m, d) with a plan.
        weights: (n,) for paired rows, or an (n, m) plan. Only their ratios count; 0 is padding.
        model: `"rigid"`, `"similarity"`, `"affine"` or `"tps"`.
        prior: adds `prior * |matrix - I|^2` to the mean squared distance.
        smoothing: weight of a spline's bending energy, for clouds of unit radius. 0 interpolates.
        control_points: the most control points that a spline may have.

    >>> source = jnp.array([[0.0, 0.0], [2.0, 0.0], [0.0, 1.0]])
    >>> target = jnp.array([[5.0, 5.0], [5.0, 7.0], [4.0, 5.0]])
    >>> procrustes(source, target)(jnp.array([1.0, 1.0])).round(6).tolist()
    [4.0, 6.0]
    """
    require_choice("model", model, MODELS)
    (x, y), offsets = as_clouds(("source", "target"), (source, target), (weights, weights))
    n, m = len(x), len(y)
    if weights is None and n != m:
        raise ValueError(
            f"source has {n} points and target {m}: pair them by row, pass an (n, m) plan as "
            "weights, or use register to find the pairs"
        )
    if weights is not None:
        weights = as_array(as_real("weights", weights), x.dtype)
        shapes = [(n,), (n, m)] if n == m else [(n, m)]
        if np.shape(weights) not in shapes:
            allowed = " or ".join(map(str, shapes))
            raise ValueError(f"weights must have shape {allowed}, not {np.shape(weights)}")
    prior, smoothing = (
        as_scalar("prior", prior, x.dtype),
        as_scalar("smoothing", smoothing, x.dtype),
    )
    controls = as_size("control_points", control_points)
    if plain := is_plain((x, y, weights, prior, smoothing)):
        weights = np.ones(n, x.dtype) if weights is None else weights
        sizes = buckets(n, m) if np.ndim(weights) == 2 else (bucket(n),)
        x, y, weights = padded(x, sizes[0]), padded(y, sizes[-1]), padded(weights, *sizes)
    transform, faults = _procrustes(
        x, y, offsets, weights, prior, smoothing, kind=model, controls=controls
    )
    if not is_traced((transform, faults)):
        for fault in faults:
            if fault.found:
                raise ValueError(str(fault))
    return with_first_controls(transform, n) if plain else transform


@program
@on_any_mesh
def _procrustes(
    x: Array,
    y: Array,
    offsets: Array,
    weights: Array | None,
    prior: Array,
    smoothing: Array,
    *,
    kind: str,
    controls: int,
) -> tuple[Transform, Faults]:
    weights = jnp.ones_like(x[:, 0]) if weights is None else weights
    paired = weights.ndim == 1
    source, source_faults = clean("source", x, weights if paired else weights.sum(1))
    target, target_faults = clean("target", y, weights if paired else weights.sum(0))
    faults = [not_negative("weights", weights), *source_faults, *target_faults]
    faults += [not_negative("prior", prior), not_negative("smoothing", smoothing)]
    source, target, model, frames = normalise(source, target, kind, prior, smoothing, controls)
    partners = target.points
    if not paired:
        partners = ratio(matmul(weights, partners), weights.sum(1, keepdims=True))
    pose = model.fit(model.features(source.points), source.weights, partners)
    return poison(frames.shifted(offsets).transform(model, pose), any_fault(faults)), faults
