"""The main calls compile into no more kernels than they did, give or take a tenth."""

import jax
import pytest

from benchmarks.kernels import PROGRAMS, count

# What `python -m benchmarks.kernels` printed, and with which JAX.
RECORDED = {"solve": 170, "assign": 115, "register": 1326}
RECORDED_JAX = (0, 10)


@pytest.mark.skipif(jax.__version_info__[:2] != RECORDED_JAX, reason="XLA fuses by its version")
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_kernels_have_not_grown_by_a_tenth(name):
    growth = count(PROGRAMS[name]) / RECORDED[name]
    assert growth < 1.1
    assert growth > 0.5, "record the new count, unless the counting has gone wrong"
