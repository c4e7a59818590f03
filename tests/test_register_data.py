"""`register` on the public scans and meshes."""

import numpy as np
import pytest

from benchmarks.shapes import (
    bunny_mesh,
    cropped_pair,
    degrees_between,
    posed_scan,
    teapot_mesh,
    turned_copy,
)
from jaxot import register


@pytest.mark.parametrize(
    ("name", "degrees", "overlap"), [("bun045", 0.15, 0.91), ("bun090", 0.5, 0.45)]
)
def test_scans_meet_the_laboratory_pose(data, name, degrees, overlap):
    x, y, truth = posed_scan(data, name, seed=0)
    padding = 40_100 - len(x)  # so that both scans share a program
    weights = np.pad(np.ones(len(x)), (0, padding))
    result = register(np.pad(x, ((0, padding), (0, 0))), y, weights)
    assert degrees_between(result.transform.matrix, truth[:3, :3]) < degrees
    assert (
        np.linalg.norm(result.transform(x) - x @ truth[:3, :3].T - truth[:3, 3], axis=1).max()
        < 5e-4
    )
    assert result.overlap == pytest.approx(overlap, abs=0.03) and not result.ambiguous


@pytest.mark.parametrize("seed", range(4))
def test_cluttered_samples_are_right_or_marked(data, seed):
    x, y, turn = cropped_pair(*bunny_mesh(data), seed)
    result = register(x, y)
    assert degrees_between(result.transform.matrix, turn) < 3 and not result.ambiguous
    x, y, turn = cropped_pair(*teapot_mesh(data), seed)
    result = register(x, y)
    assert degrees_between(result.transform.matrix, turn) < 3 or result.ambiguous


def test_the_teapot_meets_the_papers_error(data):
    random = np.random.default_rng(0)
    x, y, _ = turned_copy(random.permutation(teapot_mesh(data)[0])[:2500], 30, random)
    result = register(x, y, search="local", partial=False)
    assert sorted(result.matches.tolist()) == list(range(2500))
    assert np.sum((result.transform(x) - y[result.matches]) ** 2) < 1e-20
    assert result.steps < 25  # the path on clusters stops where they stop resolving
