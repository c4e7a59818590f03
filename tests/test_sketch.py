"""Large problems in many dimensions, in small: steps on a sketch of the kernel."""

import jax
import numpy as np
import ot
import pytest
from checks import clouds, relative_error

import jaxot
from jaxot.costs.blockwise import Blockwise
from jaxot.engine import sketch

X, Y, A, B = clouds(0, 200, 180, 64)
A = np.where(np.arange(200) % 10, A, 0) / A[np.arange(200) % 10 > 0].sum()
B = np.where(np.arange(180) % 7, B, 0) / B[np.arange(180) % 7 > 0].sum()


@pytest.fixture(autouse=True)
def sketched(blockwise, monkeypatch):
    monkeypatch.setattr(sketch, "_SHORTEST_SIDE", 0)


def test_sketches_reach_the_plan_of_pot_in_one_step_a_stage():
    def solved(y):
        solution = jaxot.solve(jaxot.Points(X, y), A, B, tol=1e-7, history=8)
        return solution.plan(), solution.status, solution.epsilon, solution.history.epsilon

    batch = np.stack([Y, 2 * Y[::-1] + 1])
    with jax.checking_leaks():
        answers = jax.vmap(solved)(batch)
    for y, plan, status, epsilon, stages in zip(batch, *answers, strict=True):
        live = np.ix_(A > 0, B > 0)
        cost = ot.dist(X, y)[live]
        cost -= cost.min(1, keepdims=True)
        right = ot.sinkhorn(
            A[A > 0], B[B > 0], cost - cost.min(0), float(epsilon), numItermax=10**5, stopThr=1e-11
        )
        assert status == 0 and relative_error(plan[live], right) < 1e-5
        assert np.sum(stages == epsilon) == 1  # Without a sketch it takes six or more.


def test_one_pass_gives_both_c_transforms():
    x, g = X[:37], np.where(B > 0, Y[:, 0], -np.inf)
    rows, cols = Blockwise(x, Y).c_transforms(g, lambda least, pick: least - pick(x[:, 0]))
    cost = ot.dist(x, Y)
    np.testing.assert_allclose(rows, (cost - g).min(1))
    np.testing.assert_allclose(cols, (cost.T - (rows - x[:, 0])).min(1), atol=1e-12)
