"""Entropic and exact optimal transport."""

from jaxot.transport.divergence import divergence
from jaxot.transport.entropic import solve
from jaxot.transport.solution import Solution

__all__ = ["Solution", "divergence", "solve"]
