"""The result of balancing."""

import dataclasses

import numpy as np
from jax import Array

from jaxot.balancing.structure import Structure
from jaxot.core.buckets import cut, cut_both, cut_vectors
from jaxot.core.status import Result, Status
from jaxot.core.trees import pytree
from jaxot.engine.driver import History

_MOST_NAMED = 5  # Lines or entries that a message lists, so that it fits on a few lines.


@pytree
class Scaling(Result):
    """Scalings with which `row[:, None] * A * col` has the sums that were asked for.

    Empty lines get NaN, and lines whose sum is 0 get 0. With `NO_TOTAL_SUPPORT` the scalings
    balance the matrix without its `vanishing()` entries. With `INFEASIBLE` they are NaN.

    Attributes:
        row: (n,) scalings. In each linked block their geometric mean equals that of `col`.
        col: (m,) scalings.
        log_row: their logarithms, which stay finite where the scalings overflow.
        log_col: likewise.
        error: the L1 error of the row sums plus that of the column sums.
        tol: the bound on `error` that was applied.
        history: error, step size and epsilon at each step, if asked for.
    """

    row: Array
    col: Array
    log_row: Array
    log_col: Array
    error: Array
    tol: Array
    history: History | None
    _structure: Structure = dataclasses.field(repr=False)
    _pairs: tuple[Array, Array] | None = dataclasses.field(repr=False)

    def vanishing(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the entries that must be 0 for the sums to hold.

        Like `check()` it needs values. After `vmap`, the indices of the member come first.
        """
        found = np.nonzero(np.asarray(self._structure.vanishing))
        if self._pairs is None:
            return found
        return *found[:-1], *(np.asarray(lines)[found] for lines in self._pairs)

    def _unpadded(self, n: int, m: int, entries: tuple[int, ...]) -> "Scaling":
        """At the caller's size, whose matrix has `entries` of this shape."""
        unplaced, rows, cols, vanishing, blocks = self._structure
        blocks = cut_both(blocks, len(self.row), n, m)
        return dataclasses.replace(
            self,
            row=cut(self.row, n),
            col=cut(self.col, m),
            log_row=cut(self.log_row, n),
            log_col=cut(self.log_col, m),
            _structure=Structure(
                unplaced, cut(rows, n), cut(cols, m), cut(vanishing, *entries), blocks
            ),
            _pairs=cut_vectors(self._pairs, entries[0]),
        )

    def _advice(self, status: Status) -> str:
        if status == Status.INFEASIBLE:
            rows, cols = self._structure.crowded_rows, self._structure.crowded_cols
            return (
                f"the rows {_some(np.flatnonzero(rows).tolist())} have entries only in the "
                f"columns {_some(np.flatnonzero(cols).tolist())}, whose sums fall short of theirs "
                f"by {self.error / 2:.3g}; add entries, remove such rows, or change the sums"
            )
        if status == Status.NO_TOTAL_SUPPORT:
            pairs = list(zip(*(lines.tolist() for lines in self.vanishing()), strict=True))
            return (
                f"the sums can hold only if the entries {_some(pairs)} vanish; remove those that "
                "vanishing() lists, and the scalings returned balance the rest"
            )
        return (
            f"{super()._advice(status)} (error {self.error:.3g} against {self.tol:.3g} "
            f"after {self.steps} steps)"
        )


def _some(items: list) -> str:
    more = f", ... ({len(items)} in all)" if len(items) > _MOST_NAMED else ""
    return f"[{', '.join(map(str, items[:_MOST_NAMED]))}{more}]"
