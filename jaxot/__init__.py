"""Differentiable optimal transport and point-set registration in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxot.costs import Edges, Points, euclidean, sqeuclidean
from jaxot.registration import (
    Affine,
    Rigid,
    Similarity,
    ThinPlateSpline,
    Transform,
    nearest_rotation,
    procrustes,
)
from jaxot.status import SolveError, SolveWarning, Status
from jaxot.transport import Solution, divergence, solve

if TYPE_CHECKING:
    from jaxot import io as io
    from jaxot import plot as plot

__all__ = [
    "Affine",
    "Edges",
    "Points",
    "Rigid",
    "Similarity",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "ThinPlateSpline",
    "Transform",
    "divergence",
    "euclidean",
    "nearest_rotation",
    "procrustes",
    "solve",
    "sqeuclidean",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("io", "plot"):
        return importlib.import_module(f"jaxot.{name}")
    raise AttributeError(f"module 'jaxot' has no attribute {name!r}")
