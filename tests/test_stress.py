"""A slice of the stress run. `python -m benchmarks.stress` takes every route in both types."""

import numpy as np
import pytest

from benchmarks.stress.routes import ROUTES, run

SLICE = {
    "solve array rough init": np.float64,
    "divergence 20-D blockwise euclidean rho": np.float64,
    "barycenter Grid dense": np.float64,
    "gromov 2-D dense matrices": np.float64,
    "emd 2-D multiscale": np.float32,
    "assign array lean limit": np.float32,
    "balance Edges dense init": np.float32,
}


@pytest.mark.parametrize("name", SLICE)
def test_a_slice_of_the_stress_run(name):
    (route,) = (route for route in ROUTES if str(route) == name)
    counts = run(route, SLICE[name], range(50))
    assert counts["WRONG"] == 0 and counts["converged"] >= 30
    assert counts["unconverged"] <= (SLICE[name] == np.float32)


@pytest.mark.parametrize(
    ("name", "dtype", "seeds"),
    [
        ("solve 2-D dense", np.float32, [2096]),
        ("solve Grid dense", np.float32, [1022, 1213, 2843, 3807]),
        ("divergence 20-D dense", np.float64, [2053, 2081]),
    ],
)
def test_costs_that_are_computed_anew_give_the_plan_that_was_judged(name, dtype, seeds):
    """On these problems one rounding of a cost moves the marginals past the tolerance."""
    (route,) = (route for route in ROUTES if str(route) == name)
    assert run(route, dtype, seeds) == {"converged": len(seeds)}


def test_a_relaxed_side_with_tails_is_not_converged_and_wrong():
    """Here the shares of light lines underflow in float32."""
    (route,) = (route for route in ROUTES if str(route) == "solve array dense rho")
    assert run(route, np.float32, [1085])["WRONG"] == 0


def test_partial_plans_with_light_tails_are_not_converged_and_wrong():
    """Here scalings near overflow, or the potential of a line with no mass runs off."""
    (route,) = (route for route in ROUTES if str(route) == "solve 2-D blockwise mass")
    counts = run(route, np.float32, [1318, 1724, 1761, 2935])
    assert counts["WRONG"] == 0 and counts["converged"] >= 3
