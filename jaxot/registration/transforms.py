"""The maps that registration returns. Each is a pytree and is called on points."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxot.core.numerics import matmul
from jaxot.core.trees import pytree
from jaxot.registration.geometry import squared_distances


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
        points = _as_points(points, self.matrix)
        if points.ndim == 1:
            return self(points[None])[..., 0, :]
        return matmul(points, self.matrix.mT) + self.translation[..., None, :]

    def inverse(self) -> Self:
        """The transform of the same kind that undoes this one."""
        matrix = self._inverse_matrix()
        return type(self)(matrix, -matmul(matrix, self.translation[..., None])[..., 0])

    def homogeneous(self) -> Array:
        """The (d + 1, d + 1) matrix that acts on columns `[x, 1]`."""
        top = jnp.concatenate([self.matrix, self.translation[..., None]], -1)
        bottom = jnp.zeros_like(top[..., :1, :]).at[..., -1].set(1)
        return jnp.concatenate([top, bottom], -2)

    def _inverse_matrix(self) -> Array:
        return jnp.linalg.inv(self.matrix)


@pytree
class Similarity(Affine):
    """An `Affine` map whose matrix is `scale * rotation`.

    >>> float(Similarity(jnp.array([[0.0, -2.0], [2.0, 0.0]]), jnp.zeros(2)).scale)
    2.0
    """

    @property
    def scale(self) -> Array:
        """The factor by which lengths grow."""
        return jnp.sqrt(jnp.sum(self.matrix**2, (-2, -1)) / self.matrix.shape[-1])

    @property
    def rotation(self) -> Array:
        """The matrix without its scale."""
        return self.matrix / self.scale[..., None, None]

    def _inverse_matrix(self) -> Array:
        return self.matrix.mT / self.scale[..., None, None] ** 2


@pytree
class Rigid(Similarity):
    """An `Affine` map whose matrix is a rotation, never a mirror.

    >>> quarter_turn = Rigid(jnp.array([[0.0, -1.0], [1.0, 0.0]]), jnp.zeros(2))
    >>> quarter_turn(jnp.array([1.0, 0.0])).tolist()
    [0.0, 1.0]
    """

    def _inverse_matrix(self) -> Array:
        return self.matrix.mT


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
        points = _as_points(points, self.controls)
        if points.ndim == 1:
            return self(points[None])[..., 0, :]
        kernel = jnp.vectorize(spline_kernel, signature="(n,d),(k,d),()->(n,k)")
        warp = matmul(kernel(points, self.controls, self.length), self.coefficients)
        return self.affine(points) + warp


Transform = Affine | ThinPlateSpline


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


def _as_points(points: ArrayLike, like: Array) -> Array:
    points = jnp.asarray(points)
    if points.shape[-1:] != like.shape[-1:]:
        raise ValueError(
            f"the transform is {like.shape[-1]}-D, but the points have shape {points.shape}"
        )
    return points
