"""A process keeps a bounded number of programs, and compiles the stages of a call only once."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations

from jaxot.core import programs, xla
from jaxot.core.programs import in_stages, program
from jaxot.core.xla import quick_options
from jaxot.costs.blockwise import Blockwise
from jaxot.engine import multiscale, order
from jaxot.engine.kernel import Problem
from jaxot.engine.marginals import Marginal


@pytest.fixture(autouse=True)
def none_kept(monkeypatch):
    monkeypatch.setattr(programs, "_kept", programs._Kept())


@program
def ranked(values):
    return jnp.sort(values).cumsum()


def is_compiled(size):
    with compilations() as compiled:
        assert np.asarray(ranked(np.ones(size)))[-1] == size
    return bool(compiled)


def test_the_least_recently_used_programs_go(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 4)
    sizes = 1, 2, 3, 4, 1, 5, 1, 2
    assert [size for size in sizes if is_compiled(size)] == [1, 2, 3, 4, 5, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists and limits memory maps")
def test_dropped_programs_give_their_memory_maps_back(monkeypatch):
    def growth(sizes):
        before = Path("/proc/self/maps").read_text().count("\n")
        assert all(map(is_compiled, sizes))
        return Path("/proc/self/maps").read_text().count("\n") - before

    growth([1])
    unbounded = growth(range(2, 10))
    monkeypatch.setattr(programs, "MOST_MAPS", unbounded // 4)
    monkeypatch.setattr(programs, "_BETWEEN_COUNTS", 0)
    assert unbounded >= 8 and growth(range(10, 18)) < 0


def test_an_option_that_xla_has_dropped_leaves_the_others(monkeypatch):
    monkeypatch.setitem(xla._QUICK, "xla_no_such_option", 1)
    monkeypatch.setenv("XLA_FLAGS", "")
    chosen = quick_options.__wrapped__()
    assert "xla_no_such_option" not in chosen and chosen["xla_backend_optimization_level"] == 1


def test_a_rehearsal_compiles_each_stage_once():
    @program
    def halved(values):
        return values[::2], 0.5

    @program
    def times(values, factor):
        return values * factor

    staged = in_stages(lambda values: times(*halved(ranked(values))))
    is_compiled(1)
    with compilations() as compiled:
        assert staged(np.ones(4)).tolist() == staged(np.ones(4)).tolist() == [0.5, 1.5]
    assert len(compiled) == 3


def test_coarse_levels_share_one_loop_and_start_the_right_plan(monkeypatch):
    monkeypatch.setattr(order, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(multiscale, "_MERGED", 2)

    def start(x, y):
        sides = (Marginal(jnp.full(len(cloud), 1 / len(cloud))) for cloud in (x, y))
        problem = Problem(order.presorted(Blockwise(x, y), x, y), *sides, jnp.zeros(()))
        return multiscale.sparse_start(problem, jnp.int32(500)).progress.dual.g

    # On a line, sorted points are in tree order, and a shift by 1 has the potential 2 y.
    few, many = np.linspace(0, 1, 101)[:, None], np.linspace(0, 1, 403)[:, None]
    traces = [jax.jit(start).trace(x, x + 1) for x in (few, many)]
    assert len({traced.lower().as_text().count("stablehlo.while") for traced in traces}) == 1
    g = traces[1].lower().compile()(many, many + 1)
    assert np.ptp(g - 2 * many[:, 0]) < 0.01
