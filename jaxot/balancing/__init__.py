"""Matrix balancing, and the verdict on total support."""

from jaxot.balancing.result import Scaling
from jaxot.balancing.scaling import balance

__all__ = ["Scaling", "balance"]
