"""Arrays, `Points`, `Edges` and `Grid`, and the forms through which solvers see them."""

from jaxot.costs.metrics import cosine, euclidean, sqeuclidean
from jaxot.costs.types import Edges, Grid, Points

__all__ = ["Edges", "Grid", "Points", "cosine", "euclidean", "sqeuclidean"]
