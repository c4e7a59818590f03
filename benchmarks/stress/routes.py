"""The routes of the stress run, and the loop that sends problems through one of them."""

import collections
import contextlib
import zlib
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.accelerator import as_accelerator
from benchmarks.stress import outer, trials
from benchmarks.stress.trials import Outcome, Route, draw
from jaxot import Status
from jaxot.balancing import pattern
from jaxot.costs import blockwise as forms
from jaxot.costs import lazy
from jaxot.engine import kernel, multiscale, order, sketch, support, two_level
from jaxot.matching import basis, pricing, solver, uneven
from jaxot.transport import exact_path

TRIALS = trials.TRIALS | outer.TRIALS
_SQUARE, _WIDE, _LARGE = (24, 24), (56, 64), (56, 56)

ROUTES = (
    Route("solve", "array"),
    Route("solve", "array", "rough", ("init",)),
    Route("solve", "array", "dense", ("rho",)),
    Route("solve", "array", "dense", ("sides",)),
    Route("solve", "2-D", "blockwise", ("sides",)),
    Route("solve", "array", "dense", ("mass",)),
    Route("solve", "2-D", "blockwise", ("mass",)),
    Route("solve", "Edges"),
    Route("solve", "2-D"),
    Route("solve", "2-D", "rough", ("bare",), _SQUARE),
    Route("solve", "2-D", "blockwise", ("init",)),
    Route("solve", "metric", "blockwise"),
    Route("solve", "20-D", "sketched", ("init",), _WIDE),
    Route("solve", "20-D", "sketched", ("sides",), _WIDE),
    Route("solve", "array", "sparse", (), _WIDE),
    Route("solve", "2-D", "multiscale", (), _WIDE),
    Route("solve", "Grid", "dense", (), _SQUARE),
    Route("divergence", "2-D", "merged", (), _WIDE),
    Route("divergence", "20-D"),
    Route("divergence", "20-D", "blockwise", ("euclidean", "rho")),
    Route("emd", "array"),
    Route("emd", "Edges"),
    Route("emd", "array", "dense", ("mass",)),
    Route("emd", "Edges", "dense", ("mass",)),
    Route("emd", "1-D"),
    Route("emd", "1-D", "dense", ("euclidean",)),
    Route("emd", "20-D", "dense", ("euclidean",)),
    Route("emd", "metric", "dense", ("bare",), _SQUARE),
    Route("emd", "array", "sparse", (), _WIDE),
    Route("emd", "2-D", "multiscale", (), _WIDE),
    Route("emd", "2-D", "pivots", (), _WIDE),
    Route("emd", "array", "pivots", (), _WIDE),
    Route("emd", "metric", "pivots"),
    Route("emd", "20-D", "pivots", ("euclidean",)),
    Route("assign", "2-D", "pivots", ("bare",), _SQUARE),
    Route("assign", "array", "lean", ("limit",), _WIDE),
    Route("assign", "array", "lean", ("bare",), _SQUARE),
    Route("assign", "array", "lean", ("limit", "plain"), _WIDE),
    Route("assign", "2-D", "lean", ("limit",), _WIDE[::-1]),
    Route("assign", "array", "rough", ("limit",), _WIDE),
    Route("assign", "array", "sparse", ("bare",), _LARGE),
    Route("assign", "Edges", "dense", ("limit",)),
    Route("assign", "2-D", "multiscale", ("limit",), _WIDE),
    Route("assign", "array", "lean", ("limit", "accelerator"), _WIDE),
    Route("assign", "array", "sparse", ("bare", "accelerator"), _LARGE),
    Route("assign", "Edges", "dense", ("limit", "accelerator")),
    Route("assign", "2-D", "multiscale", ("limit", "accelerator"), _WIDE),
    Route("barycenter", "array", "dense", (), (8, 10)),
    Route("barycenter", "Grid", "dense", (), (12, 12)),
    Route("gromov", "2-D"),
    Route("gromov", "2-D", "dense", ("matrices",)),
    Route("balance", "array"),
    Route("balance", "Edges", "dense", ("init",)),
)
"""Small problems, which reach the routes of large ones because the thresholds are lowered."""

FULL_SIZE = (
    Route("solve", "array", "rough", (), (400, 400)),
    Route("emd", "array", "sparse", (), (600, 600)),
    Route("emd", "2-D", "multiscale", (), (1600, 1600)),
    Route("assign", "2-D", "multiscale", ("bare",), (1600, 1600)),
)
"""With the thresholds as they are."""

_THRESHOLDS: dict[str, list[tuple[Any, str, Any]]] = {
    "dense": [],
    "lean": [],
    "pivots": [(uneven, "_SIDES", (0, 2**22)), (uneven, "_UNEVEN", 0), (uneven, "_ALIKE", 1e9)],
    "rough": [
        (kernel, "_ROUGH_ENTRIES", 0),
        (pattern, "_TRIAL_ENTRIES", 0),
        (solver, "_SMALLEST_PATH", 0),
    ],
    "blockwise": [
        (forms, "STORED_ENTRIES", 0),
        (lazy, "_BLOCK_ENTRIES", 0),
        (lazy, "_NARROWEST_BLOCK", 8),
    ],
    "merged": [(forms, "STORED_ENTRIES", 0), (two_level, "_CELLS", 8)],
    "sketched": [
        (forms, "STORED_ENTRIES", 0),
        (sketch, "_SHORTEST_SIDE", 0),
        (sketch, "_PAIRS", 4),
    ],
    "sparse": [
        (exact_path, "DENSE_ENTRIES", 0),
        (order, "_DENSE_ENTRIES", 0),
        (solver, "_DENSE_ARRAY", 0),
        (solver, "_SMALLEST_PATH", 0),
    ],
    "multiscale": [
        (exact_path, "DENSE_ENTRIES", 0),
        (order, "_DENSE_ENTRIES", 0),
        (solver, "_SMALLEST_PATH", 0),
    ],
}
_LANDMARKS = {
    "pivots": [(basis, "pivoted")],
    "merged": [(two_level._Levels, "step")],
    "sketched": [(sketch, "_heaviest")],
    "lean": [(solver, "augment_once")],
    "multiscale": [(multiscale, "_merged")],
    "sparse": [(support.Support, "moved"), (pricing, "best")],
    "blockwise": [(lazy.Lazy, "_pass")],
}


@contextlib.contextmanager
def _steered(route: Route) -> Iterator[None]:
    """Lower the thresholds for a route, and fail unless its code is then really traced."""
    with contextlib.ExitStack() as stack:
        for owner, name, value in _THRESHOLDS[route.way] * (route not in FULL_SIZE):
            stack.enter_context(mock.patch.object(owner, name, value))
        if "accelerator" in route.options:
            stack.enter_context(as_accelerator())
        spies = [
            stack.enter_context(
                mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))
            )
            for owner, name in _LANDMARKS.get(route.way, [])
        ]
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        yield
        assert not spies or any(spy.called for spy in spies), f"{route} was not reached"


def _verdict(outcome: Outcome) -> str:
    if outcome.wrong or (outcome.feasible and outcome.status == Status.INFEASIBLE):
        return "WRONG"
    if outcome.status == Status.CONVERGED:
        return "converged"
    if outcome.status == Status.SUPPORT_TOO_SMALL:
        return "support too small"
    return "unconverged" if outcome.feasible else "infeasible"


def run(route: Route, dtype: Any, seeds: Iterable[int]) -> collections.Counter[str]:
    """Count a route's problems by outcome, and print each that went badly. It needs float64 on."""
    counts: collections.Counter[str] = collections.Counter()
    with _steered(route):
        for seed in seeds:
            random = np.random.default_rng([seed, zlib.crc32(str(route).encode())])
            problem = draw(random, route, dtype)
            outcome = TRIALS[route.solver](random, route, problem)
            verdict = _verdict(outcome)
            counts[verdict] += 1
            if verdict in ("WRONG", "unconverged"):
                cause, shape = outcome.wrong or outcome.status.name, problem.cost.shape
                print(f"  seed {seed}, {shape} {problem.kind}: {verdict}, {cause}", flush=True)
    return counts
