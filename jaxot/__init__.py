"""Differentiable optimal transport and point-set registration in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxot.costs import Edges, Points, euclidean, sqeuclidean
from jaxot.status import SolveError, SolveWarning, Status

if TYPE_CHECKING:
    from jaxot import io as io
    from jaxot import plot as plot

__all__ = [
    "Edges",
    "Points",
    "SolveError",
    "SolveWarning",
    "Status",
    "euclidean",
    "sqeuclidean",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("io", "plot"):
        return importlib.import_module(f"jaxot.{name}")
    raise AttributeError(f"module 'jaxot' has no attribute {name!r}")
