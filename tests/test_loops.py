"""Loops that are laid out for a CPU give what the plain ones give."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxot
from jaxot.core import xla
from jaxot.core.arrays import put
from jaxot.core.programs import forget_programs
from jaxot.core.xla import LONGEST_REDUCTION, as_one_kernel


@pytest.mark.parametrize("how", ["set", "add", "min"])
def test_put_is_an_indexed_update_that_drops_what_is_past_the_end(how):
    array, values = jnp.asarray(np.random.default_rng(0).normal(size=(2, 6)))
    index = jnp.array([4, 6, 0, 9, 2, 5 if how == "set" else 4])
    found = jax.jit(lambda array: as_one_kernel(lambda: put(array, index, values, how)))(array)
    np.testing.assert_array_equal(found, getattr(array.at[index], how)(values, mode="drop"))


def test_one_kernel_may_have_inputs_that_xla_finds_unused():
    def squared(x, dead):
        step = lambda _, pair: (pair[0] ** 2, pair[1] + 1)  # noqa: E731
        return as_one_kernel(lambda: jax.lax.fori_loop(0, 3, step, (x, dead))[0])

    assert jax.jit(squared)(2.0, np.ones(3)) == 256
    assert jax.jit(jax.vmap(squared))(np.ones(0), np.ones((0, 3))).shape == (0,)


def test_a_batch_of_batches_of_assignments():
    costs = np.random.default_rng(0).uniform(size=(2, 17, 9, 9))
    totals = jax.jit(jax.vmap(jax.vmap(jaxot.assign)))(costs).total
    expected = [[cost[linear_sum_assignment(cost)].sum() for cost in batch] for batch in costs]
    np.testing.assert_allclose(totals, expected, rtol=1e-12)


@pytest.mark.parametrize("width", [LONGEST_REDUCTION, 5000])
def test_assignments_compile_on_both_sides_of_the_longest_reduction(width):
    cost = np.random.default_rng(0).uniform(size=(5, 1)) * np.arange(width)
    assert jaxot.assign(cost).total == pytest.approx(cost[linear_sum_assignment(cost)].sum())


def test_when_skips_for_a_batch_that_does_not_need_it():
    """XLA would move work that does not depend on a loop's state out of it."""

    def skipped(needed, values):
        return xla.when(needed, lambda: jnp.exp(values).sum(), values[0])

    text = (
        jax.jit(jax.vmap(skipped)).lower(jnp.zeros(2, bool), jnp.ones((2, 9))).compile().as_text()
    )
    assert "exp" not in text[text.index("ENTRY") :]


def is_hinted():
    """Whether a fresh program holds the hint. Its answer must be right either way."""
    cost = np.outer([1.0, 2, 3], [1, 2, 3])
    forget_programs()
    exported = jax.export.export(jax.jit(lambda cost: jaxot.assign(cost).total))(cost)
    assert exported.call(cost) == 10
    return "xla_cpu_small_call" in exported.mlir_module()


@pytest.fixture
def unprobed():
    xla._accepts_hint.cache_clear()
    yield
    xla._accepts_hint.cache_clear()
    forget_programs()


def test_the_hint_has_an_off_switch(unprobed, monkeypatch):
    assert is_hinted()
    monkeypatch.setenv("JAXOT_ONE_KERNEL", "0")
    assert not is_hinted()


REJECTIONS = {
    "trace": lambda outputs, **_: 1 / 0,
    "compile": lambda outputs, **_: [jax.ffi.ffi_call("unknown", outputs[0])(outputs[0])],
    "run": lambda outputs, **_: [outputs[0] + 1],
}


@pytest.mark.parametrize("stage", ["import", *REJECTIONS])
def test_a_jax_that_rejects_the_hint_is_not_given_it(unprobed, monkeypatch, stage):
    if stage == "import":
        monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    else:
        monkeypatch.setattr("jax.experimental.xla_metadata.set_xla_metadata", REJECTIONS[stage])
    assert not is_hinted()
