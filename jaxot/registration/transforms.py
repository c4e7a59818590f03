"""The maps that registration returns. Each is a pytree and is called on points."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.buckets import bucket, cut, is_plain, on_host, padded
from jaxot.core.checks import as_real
from jaxot.core.numerics import matmul
from jaxot.core.programs import program
from jaxot.core.trees import pytree
from jaxot.registration.geometry import squared_distances

T = TypeVar("T")


@pytree
class Affine:
    """The map `points @ matrix.T + translation`.

    A transform that came out of `vmap` has leading batch axes. It moves one cloud (n, d) by
    every member, or a batch of clouds (..., n, d) each by its own.

    Attributes:
        matrix: (d, d).
        translation: (d,).

    >>> stretch = Affine(jnp.diag(jnp.array([2.0, 1.0])), jnp.array([0.0, 1.0]))
    >>> stretch(jnp.array([[1.0, 1.0]])).tolist()
    [[2.0, 2.0]]
    >>> stretch.inverse()(jnp.array([2.0, 2.0])).tolist()
    [1.0, 1.0]
    """

    matrix: Array
    translation: Array

    def __call__(self, points: ArrayLike) -> Array:
        """Move points (..., n, d), or one point (d,)."""
        return _moved(_by_affine, points, self.matrix, self.translation)

    def inverse(self) -> Self:
        """The transform of the same kind that undoes this one."""
        return type(self)(*_inverse(self.matrix, self.translation, invert=self._invert))

    def homogeneous(self) -> Array:
        """The (d + 1, d + 1) matrix that acts on columns `[x, 1]`."""
        return _homogeneous(self.matrix, self.translation)

    @staticmethod
    def _invert(matrix: Array) -> Array:
        return jnp.linalg.inv(matrix)


@pytree
class Similarity(Affine):
    """An `Affine` map whose matrix is `scale * rotation`.

    >>> float(Similarity(jnp.array([[0.0, -2.0], [2.0, 0.0]]), jnp.zeros(2)).scale)
    2.0
    """

    @property
    def scale(self) -> Array:
        """The factor by which lengths grow."""
        return _factors(self.matrix)[0]

    @property
    def rotation(self) -> Array:
        """The matrix without its scale."""
        return _factors(self.matrix)[1]

    @staticmethod
    def _invert(matrix: Array) -> Array:
        scale, rotation = _factors(matrix)
        return rotation.mT / scale[..., None, None]


@pytree
class Rigid(Similarity):
    """An `Affine` map whose matrix is a rotation, never a mirror.

    >>> quarter_turn = Rigid(jnp.array([[0.0, -1.0], [1.0, 0.0]]), jnp.zeros(2))
    >>> quarter_turn(jnp.array([1.0, 0.0])).tolist()
    [0.0, 1.0]
    """

    @staticmethod
    def _invert(matrix: Array) -> Array:
        return matrix.mT


@pytree
class ThinPlateSpline:
    """An affine map plus a smooth warp: `affine(x) + U(|x - controls| / length) @ coefficients`.

    `U(r)` is `r^3` in 1-D, `r^2 log r` in 2-D and `-r` above. It has no closed inverse: register
    the clouds the other way round for one.

    Attributes:
        affine: the `Affine` part.
        controls: (k, d) control points, in the source's frame.
        coefficients: (k, d).
        length: the unit in which distances enter `U`.

    >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> from jaxot.registration import procrustes
    >>> spline = procrustes(square, square.at[3].set(2.0), model="tps")
    >>> spline(square[3]).round(6).tolist()
    [2.0, 2.0]
    """

    affine: Affine
    controls: Array
    coefficients: Array
    length: Array

    def __call__(self, points: ArrayLike) -> Array:
        """Move points (..., n, d), or one point (d,)."""
        spline = in_bucket(self) if is_plain((self, points)) else self
        parts = spline.controls, spline.coefficients, spline.length
        return _moved(_by_spline, points, self.affine.matrix, self.affine.translation, *parts)


Transform = Affine | ThinPlateSpline


def in_bucket(transform: T) -> T:
    """The same map. A spline gets idle control points, so that few counts of them occur."""
    return _with_controls(transform, lambda part: _resized(padded, part, bucket(part.shape[-2])))


def with_first_controls(transform: T, count: int) -> T:
    """The same map, if it was fitted to `count` points and padding."""
    return _with_controls(transform, lambda part: cut(part, min(count, len(part))))


def _with_controls(transform: Any, change: Callable[[Array], Array]) -> Any:
    if not isinstance(transform, ThinPlateSpline):
        return transform
    controls, coefficients = change(transform.controls), change(transform.coefficients)
    return dataclasses.replace(transform, controls=controls, coefficients=coefficients)


def spline_kernel(points: Array, controls: Array, length: Array | float = 1.0) -> Array:
    """`U(|point - control| / length)` for all pairs, with derivative 0 where they coincide."""
    squared = squared_distances(points, controls) / length**2
    apart = squared != 0
    squared = jnp.where(apart, squared, 1)
    match points.shape[-1]:
        case 1:
            value = squared**1.5
        case 2:
            value = squared * jnp.log(squared) / 2
        case _:
            value = -jnp.sqrt(squared)
    return jnp.where(apart, value, 0)


def _moved(move: Callable[..., Array], points: Any, matrix: Array, *parts: Array) -> Array:
    """`move(points, matrix, *parts)`, which takes clouds, for one point too."""
    points = as_real("points", points)
    if points.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(
            f"the transform is {matrix.shape[-1]}-D, but the points have shape {points.shape}"
        )
    if points.ndim == 1:
        moved = _moved(move, on_host(lambda point: point[None], points), matrix, *parts)
        return on_host(lambda cloud: cloud[..., 0, :], moved)
    if not is_plain((points, matrix, parts)):
        return move(points, matrix, *parts)
    n = points.shape[-2]
    return _resized(cut, move(_resized(padded, points, bucket(n)), matrix, *parts), n)


def _resized(resize: Callable[..., Array], clouds: Array, count: int) -> Array:
    return resize(clouds, *clouds.shape[:-2], count)


@program
def _by_affine(points: Array, matrix: Array, translation: Array) -> Array:
    return matmul(points, matrix.mT) + translation[..., None, :]


@program
def _by_spline(
    points: Array,
    matrix: Array,
    translation: Array,
    controls: Array,
    coefficients: Array,
    length: Array,
) -> Array:
    kernel = jnp.vectorize(spline_kernel, signature="(n,d),(k,d),()->(n,k)")
    warp = matmul(kernel(points, controls, length), coefficients)
    return _by_affine(points, matrix, translation) + warp


@program
def _inverse(
    matrix: Array, translation: Array, *, invert: Callable[[Array], Array]
) -> tuple[Array, Array]:
    inverse = invert(matrix)
    return inverse, -matmul(inverse, translation[..., None])[..., 0]


@program
def _homogeneous(matrix: Array, translation: Array) -> Array:
    top = jnp.concatenate([matrix, translation[..., None]], -1)
    bottom = jnp.zeros_like(top[..., :1, :]).at[..., -1].set(1)
    return jnp.concatenate([top, bottom], -2)


@program
def _factors(matrix: Array) -> tuple[Array, Array]:
    """The scale and the rotation of a similarity."""
    scale = jnp.sqrt(jnp.sum(matrix**2, (-2, -1)) / matrix.shape[-1])
    return scale, matrix / scale[..., None, None]
