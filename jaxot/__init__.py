"""Differentiable optimal transport and point-set registration in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxot import status as status  # Programs reach it without importing it.
from jaxot.balancing import Scaling, balance
from jaxot.core.status import SolveError, SolveWarning, Status
from jaxot.costs import Edges, Points, euclidean, sqeuclidean
from jaxot.registration import (
    Affine,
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
)
from jaxot.transport import Assignment, Solution, Transport, assign, divergence, emd, solve

if TYPE_CHECKING:
    from jaxot import io as io
    from jaxot import plot as plot

__all__ = [
    "Affine",
    "Assignment",
    "Edges",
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
    "divergence",
    "emd",
    "euclidean",
    "fit_map",
    "nearest_rotation",
    "procrustes",
    "register",
    "solve",
    "sqeuclidean",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("io", "plot"):
        return importlib.import_module(f"jaxot.{name}")
    raise AttributeError(f"module 'jaxot' has no attribute {name!r}")
