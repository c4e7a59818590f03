"""The alternation's derivative on a coupling with no plan. test_barycenter.py has a whole one."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxot.core.trees import pytree
from jaxot.engine import alternation
from jaxot.engine.alternation import Coupling, Iterate, Tuning

RANDOM = np.random.default_rng(0)


@pytree
class Quadratic(Coupling):
    """The gradient `matrix @ unknowns - offset`, with no plan at all."""

    matrix: jax.Array
    offset: jax.Array
    balance = update = None

    def gradient(self, unknowns, end):
        return self.matrix @ unknowns - self.offset


def test_a_free_motion_has_no_derivative_and_a_failed_solve_gives_nan():
    end = Iterate.start(jnp.zeros(3), Tuning(jnp.ones(())), None)

    @jax.jit
    @jax.grad
    def slope(offset, matrix):
        return alternation.with_derivative(Quadratic(matrix, offset), end).sum()

    turn = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
    for values in [2, 0.3, 1e-5], [1, -0.2, 0.5], [2, 0.3, 0], [0, 0, 0]:
        matrix = turn * values @ turn.T
        expected = np.linalg.pinv(matrix, 1e-12).sum(1)
        np.testing.assert_allclose(slope(np.zeros(3), matrix), expected, rtol=1e-7)
    assert np.isnan(slope(np.zeros(3), np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]]))).all()
