"""Matrix balancing: the steps, the driver, the linear solve and the implicit rule."""

from jaxot.balancing.result import Scaling
from jaxot.balancing.scaling import balance

__all__ = ["Scaling", "balance"]
