"""Rotations in any dimension: the nearest one to a matrix, and small steps on the group."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxot.core.habits import lenient
from jaxot.core.numerics import matmul, roundoff
from jaxot.core.programs import program


@jax.custom_jvp
def nearest_rotation(matrix: Array) -> Array:
    """The rotation (determinant +1) nearest to a (d, d) matrix in the Frobenius norm.

    Where the matrix's rank leaves a choice, it is the smallest such rotation. Derivatives of any
    order are right at equal singular values, where those of the SVD are NaN.

    >>> nearest_rotation(jnp.diag(jnp.array([3.0, 2.0, -1.0]))).diagonal().round(6).tolist()
    [1.0, 1.0, 1.0]
    """
    return _nearest_rotation(matrix)


@program
def _nearest_rotation(matrix: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix)
    firm = values > _rounding(values)
    # Between the two null spaces, ask for the identity. That never outweighs the firm part.
    loose = matmul(matmul(left * ~firm, left.T), matmul(right.T * ~firm, right))
    order = jnp.linspace(3, 2, len(values), dtype=values.dtype)
    return polar_rotation(matmul(left * firm * order, right) + loose)


def polar_rotation(matrix: Array) -> Array:
    """`nearest_rotation` at half the cost, for a matrix of full rank and without derivatives."""
    left, _, right = jnp.linalg.svd(matrix)
    sign = jnp.sign(jnp.linalg.det(matmul(left, right)))
    return matmul(left.at[:, -1].multiply(sign), right)


@nearest_rotation.defjvp
@lenient
def _nearest_rotation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """`S = R^T M` stays symmetric, so `dR = R W` with `S W + W S = R^T dM - dM^T R`."""
    rotation = nearest_rotation(*primals)
    stretch, change = (matmul(rotation.T, m) for m in (*primals, *tangents))
    stretch = (stretch + stretch.T) / 2
    values, axes = jnp.linalg.eigh(lax.stop_gradient(stretch))
    sums = values[:, None] + values
    firm = (sums > _rounding(values)) & ~jnp.eye(len(values), dtype=bool)
    inverse = jnp.where(firm, 1 / jnp.where(firm, sums, 1), 0)

    def solve(_: object, side: Array) -> Array:
        return matmul(matmul(axes, matmul(matmul(axes.T, side), axes) * inverse), axes.T)

    spin = lax.custom_linear_solve(
        lambda w: matmul(stretch, w) + matmul(w, stretch), change - change.T, solve, symmetric=True
    )
    return rotation, matmul(rotation, spin)


def _rounding(values: Array) -> Array:
    return 16 * roundoff(values) * jnp.max(jnp.abs(values))


def generators(dimension: int) -> np.ndarray:
    """The d (d - 1) / 2 skew matrices that turn one axis towards another."""
    rows, cols = np.triu_indices(dimension, 1)
    planes = np.eye(dimension)[cols, :, None] * np.eye(dimension)[rows, None, :]
    return planes - planes.swapaxes(1, 2)


def turn(angles: Array, dimension: int) -> Array:
    """`R - I` for the rotation R that the Cayley map gives to an angle for each generator."""
    half = jnp.sum(angles[:, None, None] * generators(dimension).astype(angles.dtype), 0) / 2
    if dimension <= 3:
        return 2 * (half + matmul(half, half)) / (1 + jnp.sum(angles**2) / 4)
    return 2 * jnp.linalg.solve(jnp.eye(dimension, dtype=angles.dtype) - half, half)
