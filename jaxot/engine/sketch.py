"""Steps on a sketch of a kernel whose products are dear: its heaviest entries, and an even rest.

In many dimensions a plan is sharp even at the default epsilon. What makes it slow to balance is
then the few pairs that carry each row, and the sketch has those.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxot.core.arrays import UNROLLED_DIMENSIONS, take
from jaxot.core.numerics import reciprocal, roundoff
from jaxot.core.sharding import is_on_mesh
from jaxot.core.trees import State, repeat, select
from jaxot.core.xla import when
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Form, Sparse
from jaxot.engine.driver import Stage, stage
from jaxot.engine.kernel import Kernel, Problem, Scaled
from jaxot.engine.support import weighted
from jaxot.engine.tuned import LONGEST_MOVE, USEFUL_SWEEP, tuned_step
from jaxot.spatial.search import best

_PAIRS = 24  # Of each row. In 128 dimensions 16 take a fifth longer, and 48 gain nothing.
_SHORTEST_SIDE = 1024  # With fewer lines a sketch is too much of the kernel. Not tuned.
_AIM = 3e-3  # The share of the error that a sketch is solved to: about what it gets right.
_USEFUL_ROUND = 0.5  # The most error that a round may leave. 0.8 gains nothing.
_PASSES = 4  # That the search and a round cost. Sweeps go on if so many would do.
_FAST_SWEEP = 0.25  # Or if each leaves less of the error than this, as a round does for its cost.
_MAX_ROUNDS, _MAX_STEPS = 12, 16  # On one kernel, and on one sketch: backstops.


def sketched_stage(problem: Problem) -> Stage | None:
    """The tuned stage with a sketch, for a problem on which that pays."""
    cost = problem.cost
    if type(cost) is not Blockwise or is_on_mesh(cost) or not problem.rows.is_separable:
        return None
    is_dear = cost.x.shape[1] > UNROLLED_DIMENSIONS and min(cost.shape) >= _SHORTEST_SIDE
    return functools.partial(stage, step=functools.partial(_step, cost)) if is_dear else None


@dataclasses.dataclass(frozen=True)
class _Sketch(Form):
    """`heavy + left right^T`."""

    heavy: Form
    left: Array
    right: Array

    @classmethod
    def of(cls, heavy: Form, kernel: Kernel, at: Scaled) -> "_Sketch":
        """The one that has the kernel's own sums at these scalings."""
        u, v = kernel.rows.scaling(at.s), kernel.cols.scaling(at.t)
        rows = jnp.maximum(at.row_sums * reciprocal(u) - heavy.dot(v), 0)
        cols = jnp.maximum(at.col_sums * reciprocal(v) - heavy.tdot(u), 0)
        return cls(heavy, rows, cols * reciprocal(jnp.sum(v * cols)))

    def dot(self, v: Array) -> Array:
        return self.heavy.dot(v) + self.left * jnp.sum(self.right * v)

    def tdot(self, u: Array) -> Array:
        return self.heavy.tdot(u) + self.right * jnp.sum(self.left * u)

    def squares(self, u: Array, v: Array) -> Array:
        return self.heavy.squares(u, v)


def _step(cost: Form, kernel: Kernel, at: Scaled, tol: Array, first: Array) -> tuple[Scaled, Array]:
    """The tuned step. Where the first one's sweeps fall short, sketches go on while they pay."""
    in_time = jnp.clip((tol / at.error) ** (1 / _PASSES), _FAST_SWEEP, USEFUL_SWEEP)
    start, size = tuned_step(kernel, at, tol, first, jnp.where(first, in_time, USEFUL_SWEEP))

    def by_sketches() -> Scaled:
        heavy = _heaviest(cost, kernel, start.t)

        def advance(state: State) -> State:
            at, aim = state.at, jnp.maximum(tol / 2, _AIM * state.at.error)
            sketch = dataclasses.replace(kernel, matrix=_Sketch.of(heavy, kernel, at))
            t = start.t + jnp.clip(_solved(sketch, at, aim) - start.t, -LONGEST_MOVE, LONGEST_MOVE)
            tried = kernel.with_fitted_rows(t)
            rises = kernel.line(at, t - at.t).is_enough(kernel.rise(at, tried), jnp.ones_like(size))
            useful = (tried.error > tol) & (tried.error < _USEFUL_ROUND * at.error)
            return State(at=select(rises, tried, at), more=rises & useful)

        return repeat(advance, _MAX_ROUNDS, at=start, more=True).at

    return when(first & (start.error > tol), by_sketches, start), size


def _heaviest(cost: Form, kernel: Kernel, t: Array) -> Form:
    """The kernel's entries that carry most of each row, less enough to cover their rounding."""
    f, g, epsilon = map(jnp.asarray, (kernel.rows.base, kernel.cols.base, kernel.cols.epsilon))
    offers = weighted(g + epsilon * t, kernel.cols, epsilon)
    cols, scores = (part.T for part in best(cost, offers, _PAIRS))
    costs = jnp.where(scores < jnp.inf, scores + take(offers, cols), jnp.inf)
    pairs = Sparse.of_lists(cols, costs + epsilon * roundoff(t) ** 0.5, len(t))
    return pairs.kernel(f, g, epsilon, kernel.dtype)


def _solved(sketch: Kernel, at: Scaled, tol: Array) -> Array:
    def advance(state: State) -> State:
        at = tuned_step(sketch, state.at, tol, jnp.array(False))[0]
        return State(at=at, more=at.error > tol)

    return repeat(advance, _MAX_STEPS, at=at, more=True).at.t
