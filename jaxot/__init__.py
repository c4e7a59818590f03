"""Differentiable optimal transport and point-set registration in JAX."""

from jaxot.status import SolveError, SolveWarning, Status

__all__ = [
    "SolveError",
    "SolveWarning",
    "Status",
]
