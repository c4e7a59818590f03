"""Pictures hold the right numbers, on the axes that they were given."""

import io
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxot
from jaxot import plot

SOURCE = np.array([[0.0, 0], [4, 0], [0, 2]])
TARGET = SOURCE[::-1] + 1


@pytest.fixture
def ax():
    yield Figure().add_subplot()
    plt.close("all")


def test_before_and_after_move_only_the_source(ax):
    shift = jaxot.Rigid(np.eye(2), np.ones(2))
    axes = [ax, Figure().add_subplot()]
    assert (
        plot.before_and_after(SOURCE, TARGET, SimpleNamespace(transform=shift), axes=axes) is axes
    )
    for drawn, source in zip(axes, (SOURCE, SOURCE + 1), strict=True):
        clouds = {dots.get_label(): dots.get_offsets() for dots in drawn.collections}
        np.testing.assert_array_equal(clouds["source"], source)
        np.testing.assert_array_equal(clouds["target"], TARGET)


def test_scans_each_have_a_colour_and_a_label(ax):
    assert plot.scans([SOURCE, TARGET[:2]], labels=["a.ply", "b.ply"], ax=ax) is ax
    first, second = ax.collections
    np.testing.assert_array_equal(second.get_offsets(), TARGET[:2])
    assert not np.array_equal(first.get_facecolor(), second.get_facecolor())
    assert [text.get_text() for text in ax.get_legend().texts] == ["a.ply", "b.ply"]


def test_matches_join_partners_only(ax):
    assert plot.matches(SOURCE, TARGET, np.array([2, -1, 0]), ax=ax) is ax
    segments = ax.lines[0].get_xydata().reshape(-1, 3, 2)[:, :2]
    assert segments.tolist() == [[[0, 0], [1, 1]], [[0, 2], [1, 3]]]
    with pytest.raises(ValueError, match="one index below 3"):
        plot.matches(SOURCE, TARGET, np.array([0, 1, 3]), ax=ax)


@pytest.mark.parametrize(("size", "dimension"), [(1, 3), (5, 1), (20_000, 3), (5, 7)])
def test_any_size_and_dimension_is_drawn(ax, size, dimension):
    points = np.random.default_rng(0).normal(size=(size, dimension))
    made = plot.matches(points, points, np.arange(size))
    made.figure.savefig(io.BytesIO(), dpi=20)
    assert (made.name == "3d") == (dimension > 2)
    assert len(made.collections[0].get_offsets()) == min(size, 6000)


def test_dense_and_sparse_plans_give_one_image_with_all_the_mass(ax):
    rng = np.random.default_rng(0)
    dense = rng.uniform(size=(901, 450)) * (rng.uniform(size=(901, 450)) < 0.01)
    rows, cols = np.nonzero(dense)
    edges = jaxot.Edges(np.r_[rows, -1], np.r_[cols, 0], np.r_[dense[rows, cols], 9], dense.shape)
    first, second = (plot.plan(plan, ax=ax).images[-1].get_array() for plan in (dense, edges))
    np.testing.assert_allclose(first, second)
    assert first.shape == (301, 225) and first.sum() == pytest.approx(dense.sum())


def test_plan_and_convergence_of_a_solution(ax):
    result = jaxot.solve(np.array([[0.0, 1], [1, 0]]), np.array([0.3, 0.7]), history=30)
    np.testing.assert_array_equal(plot.plan(result, ax=ax).images[0].get_array(), result.plan())
    drawn = plot.convergence(result, label="run")
    errors = next(line for line in drawn.lines if line.get_label() == "run error").get_ydata()
    recorded = np.asarray(result.history.error)
    assert len(errors) > 0 and errors.tolist() == recorded[recorded > 0].tolist()
    with pytest.raises(ValueError, match="history=N"):
        plot.convergence(SimpleNamespace(history=None))


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxot\[cli\]"):
        plot.plan(np.eye(2))
