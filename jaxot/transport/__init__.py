"""Entropic and exact optimal transport."""

from jaxot.matching.assignment import Assignment, assign
from jaxot.transport.divergence import divergence
from jaxot.transport.entropic import solve
from jaxot.transport.exact import Transport, emd
from jaxot.transport.solution import Solution

__all__ = ["Assignment", "Solution", "Transport", "assign", "divergence", "emd", "solve"]
