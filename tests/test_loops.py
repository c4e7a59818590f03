"""Loops that are laid out for a CPU give what the plain ones give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot.core.xla import LONGEST_REDUCTION, as_one_kernel, put


@pytest.mark.parametrize("how", ["set", "add", "min"])
def test_put_is_an_indexed_update_that_drops_what_is_past_the_end(how):
    array, values = jnp.asarray(np.random.default_rng(0).normal(size=(2, 6)))
    index = jnp.array([4, 6, 0, 9, 2, 5 if how == "set" else 4])
    found = jax.jit(lambda array: as_one_kernel(lambda: put(array, index, values, how)))(array)
    np.testing.assert_array_equal(found, getattr(array.at[index], how)(values, mode="drop"))


def test_a_batch_of_batches_of_assignments():
    costs = np.random.default_rng(0).uniform(size=(2, 17, 9, 9))
    totals = jax.jit(jax.vmap(jax.vmap(jaxot.assign)))(costs).total
    expected = [[cost[linear_sum_assignment(cost)].sum() for cost in batch] for batch in costs]
    np.testing.assert_allclose(totals, expected, rtol=1e-12)


@pytest.mark.parametrize("width", [LONGEST_REDUCTION, 5000])
def test_assignments_compile_on_both_sides_of_the_longest_reduction(width):
    cost = np.random.default_rng(0).uniform(size=(5, 1)) * np.arange(width)
    assert jaxot.assign(cost).total == pytest.approx(cost[linear_sum_assignment(cost)].sum())
