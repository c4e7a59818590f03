"""Entropic and exact optimal transport."""

from jaxot.matching.assignment import Assignment, assign
from jaxot.transport.barycentres.free import FreeBarycenter, free_barycenter
from jaxot.transport.barycentres.given import Barycenter, barycenter
from jaxot.transport.distortion.solver import Correspondence, gromov
from jaxot.transport.divergence import divergence
from jaxot.transport.entropic import solve
from jaxot.transport.exact import Transport, emd
from jaxot.transport.sliced import sliced
from jaxot.transport.solution import Solution
from jaxot.transport.sorting import soft_rank, soft_sort

__all__ = [
    "Assignment",
    "Barycenter",
    "Correspondence",
    "FreeBarycenter",
    "Solution",
    "Transport",
    "assign",
    "barycenter",
    "divergence",
    "emd",
    "free_barycenter",
    "gromov",
    "sliced",
    "soft_rank",
    "soft_sort",
    "solve",
]
