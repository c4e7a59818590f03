"""The neighbour search behind `register`, against SciPy's k-d tree."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from jaxot.spatial.search import neighbours


@pytest.mark.parametrize("m", [300, 5003])
@pytest.mark.parametrize("kind", ["blob", "sheet", "far apart", "duplicates", "few live"])
def test_neighbours_agree_with_a_tree(m, kind):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(700, 3)), random.normal(size=(m, 3))
    live = np.arange(m) < 5 if kind == "few live" else random.uniform(size=m) < 0.9
    x += 20 * (kind == "far apart")
    y = {"sheet": y * [1, 1, 0], "duplicates": y.round()}.get(kind, y)
    wanted = random.uniform(size=len(x)) < (1 if kind == "blob" else 0.6)
    cols, squared = (np.asarray(part)[wanted] for part in neighbours(x, y, live, 8, wanted))
    np.testing.assert_allclose(squared, KDTree(y[live]).query(x[wanted], 8)[0] ** 2, rtol=1e-3)
    for found in np.where(squared < np.inf, cols, -1):
        found = found[found >= 0]
        assert live[found].all() and len(set(found)) == len(found)
