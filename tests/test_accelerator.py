"""The branches for a GPU or a TPU, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxot
from benchmarks.accelerator import as_accelerator, loop_tests
from benchmarks.harness import standard_pair
from benchmarks.problems import squared_distances
from benchmarks.stress.routes import ROUTES, run
from jaxot.core import xla
from jaxot.costs.blockwise import Blockwise
from jaxot.spatial.search import best


@pytest.mark.parametrize(
    "name", ["assign array lean limit accelerator", "assign array sparse bare accelerator"]
)
def test_the_parallel_finish_on_messy_problems(name):
    (route,) = (route for route in ROUTES if str(route) == name)
    counts = run(route, np.float32, range(50))
    assert counts["WRONG"] == counts["unconverged"] == 0 and counts["converged"] >= 40


def test_assign_seldom_waits_for_the_host(float32):
    with as_accelerator(), loop_tests() as counts:
        result = jaxot.assign(jaxot.Points(*standard_pair(1024))).check()
    assert result.total == pytest.approx(58.5244089, rel=1e-6)
    assert counts.total() <= 300 and any("augment_together" in name for name in counts)


def test_a_batch_with_ties_and_a_step_limit():
    costs = np.random.default_rng(0).integers(4, size=(6, 12, 9)) * np.arange(1.0, 10)
    limits = np.array([100] * 5 + [1])
    with as_accelerator():
        found = jax.vmap(lambda c, most: jaxot.assign(c, max_steps=most))(costs, limits)
    best_totals = [cost[linear_sum_assignment(cost)].sum() for cost in costs]
    assert found.converged[:5].all() and np.all(found.steps <= limits)
    np.testing.assert_array_equal(found.total[:5], best_totals[:5])


def test_searches_in_batches_and_wide_products(monkeypatch):
    monkeypatch.setattr(xla, "ACCELERATOR_ENTRIES", 2**20)  # so that there are several batches
    random = np.random.default_rng(0)
    x, y, g = random.random((1100, 2)), random.random((20_000, 2)), random.random(20_000) / 100
    with as_accelerator():
        for m in 1000, 20_000:  # all pairs, and the pruned search
            cost, scores = (
                Blockwise(jnp.asarray(x), jnp.asarray(y[:m])),
                squared_distances(x, y[:m]),
            )
            found = best(cost, jnp.asarray(g[:m]), 2)
            np.testing.assert_array_equal(
                found.cols, np.argpartition(scores - g[:m], (0, 1))[:, :2]
            )
        product = jax.jit(lambda cost, v: cost.map(lambda c, *_: c).dot(v))(cost, g)
    np.testing.assert_allclose(product, scores @ g)
