"""Differentiable optimal transport and point-set registration in JAX."""

import importlib
import sys

TYPE_CHECKING = False  # Not typing's, whose import would delay the command's hold on Ctrl-C.
if TYPE_CHECKING:
    from jaxot import io as io
    from jaxot import plot as plot
    from jaxot import status as status
    from jaxot.balancing import Scaling, balance
    from jaxot.core.status import SolveError, SolveWarning, Status
    from jaxot.costs import Edges, Grid, Points, cosine, euclidean, sqeuclidean
    from jaxot.registration import (
        Affine,
        Alignment,
        Doubts,
        MapFit,
        Registration,
        Rigid,
        Similarity,
        ThinPlateSpline,
        Transform,
        fit_map,
        nearest_rotation,
        procrustes,
        register,
        register_all,
    )
    from jaxot.transport import (
        Assignment,
        Barycenter,
        Correspondence,
        FreeBarycenter,
        Solution,
        Transport,
        assign,
        barycenter,
        divergence,
        emd,
        free_barycenter,
        gromov,
        sliced,
        soft_rank,
        soft_sort,
        solve,
    )

__all__ = [
    "Affine",
    "Alignment",
    "Assignment",
    "Barycenter",
    "Correspondence",
    "Doubts",
    "Edges",
    "FreeBarycenter",
    "Grid",
    "MapFit",
    "Points",
    "Registration",
    "Rigid",
    "Scaling",
    "Similarity",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "ThinPlateSpline",
    "Transform",
    "Transport",
    "assign",
    "balance",
    "barycenter",
    "cosine",
    "divergence",
    "emd",
    "euclidean",
    "fit_map",
    "free_barycenter",
    "gromov",
    "nearest_rotation",
    "procrustes",
    "register",
    "register_all",
    "sliced",
    "soft_rank",
    "soft_sort",
    "solve",
    "sqeuclidean",
]


def _import_solvers() -> None:
    for part in ("status", "costs", "balancing", "transport", "registration"):
        module = importlib.import_module(f"jaxot.{part}")
        globals().update({name: getattr(module, name) for name in {*module.__all__} & {*__all__}})


def __getattr__(name: str) -> object:
    if name in ("io", "plot"):
        return importlib.import_module(f"jaxot.{name}")
    if not name.startswith("_"):
        _import_solvers()
    if name in globals():
        return globals()[name]
    raise AttributeError(f"module 'jaxot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# JAX is slow to import, and `jaxot --help` needs none. So without it, names wait for their use.
if "jax" in sys.modules:
    _import_solvers()
