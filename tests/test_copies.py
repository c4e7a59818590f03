"""Equal points, which `assign` and `emd` merge."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest

import jaxot
from benchmarks.problems import squared_distances
from jaxot.costs.forms import Sparse
from jaxot.spatial.copies import Copies, dealt_out


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_merged_plan_is_dealt_out_to_thousands_of_copies(dtype):
    random = np.random.default_rng(0)
    labels = [random.integers(count, size=9000) for count in (3, 40)]
    weights = random.dirichlet(np.ones(9000), 2).astype(dtype) * (random.random((2, 9000)) < 0.9)
    weights /= weights.sum(1, keepdims=True, dtype=np.float64)
    points = (random.random((40, 2)).astype(dtype)[side] for side in labels)
    rows, cols = map(jax.jit(Copies.of), points, weights)
    (i,), (j,) = (np.nonzero(side.merged) for side in (rows, cols))
    assert (len(i), len(j)) == (3, 40)

    merged = ot.emd(
        *(np.float64(s.merged)[k] for s, k in ((rows, i), (cols, j))), random.random((3, 40))
    )
    masses = (
        np.maximum(merged, 1e-35).astype(dtype).ravel()
    )  # Specks must take nothing from others.
    pairs = (jnp.int32(part.ravel()) for part in np.meshgrid(i, j, indexing="ij"))
    plan = jax.jit(dealt_out)(Sparse(*pairs, jnp.asarray(masses), (9000, 9000)), rows, cols)
    rounding = 4 * np.finfo(dtype).eps
    for lines, own in zip((plan.rows, plan.cols), weights, strict=True):
        assert np.abs(np.bincount(lines, plan.values, 9000) - own).sum() < rounding
    classes = np.zeros((3, 40))
    np.add.at(classes, (labels[0][plan.rows], labels[1][plan.cols]), np.float64(plan.values))
    assert np.abs(classes[np.ix_(labels[0][i], labels[1][j])] - merged).sum() < 4 * rounding


def test_few_distinct_points_among_very_many():
    random = np.random.default_rng(1)
    (x, y), (i, j) = random.random((2, 12, 3)), random.integers(12, size=(2, 33_000))
    result = jaxot.assign(jaxot.Points(x[i], y[j])).check()
    least = ot.emd2(np.bincount(i) * 1.0, np.bincount(j) * 1.0, squared_distances(x, y))
    assert len(np.unique(result.cols)) == 33_000
    assert squared_distances(x, y)[i, j[result.cols]].sum() == pytest.approx(least, rel=1e-12)
