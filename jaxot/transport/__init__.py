"""Entropic and exact optimal transport."""

from jaxot.matching.assignment import Assignment, assign
from jaxot.transport.divergence import divergence
from jaxot.transport.entropic import solve
from jaxot.transport.exact import Transport, emd
from jaxot.transport.sliced import sliced
from jaxot.transport.solution import Solution
from jaxot.transport.sorting import soft_rank, soft_sort

__all__ = [
    "Assignment",
    "Solution",
    "Transport",
    "assign",
    "divergence",
    "emd",
    "sliced",
    "soft_rank",
    "soft_sort",
    "solve",
]
