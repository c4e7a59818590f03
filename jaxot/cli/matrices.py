"""The commands that read a matrix: `assign` and `balance`."""

import itertools
from argparse import Namespace
from collections.abc import Callable

import numpy as np

import jaxot
from jaxot import plot
from jaxot.cli.outputs import PLOTTED_STEPS, Outcome, entry, listing
from jaxot.cli.progress import SOLVING, Begin
from jaxot.costs import Edges
from jaxot.io import read_matrix, write_matrix
from jaxot.io.files import naming
from jaxot.io.writers import write_pairs

Matrix = np.ndarray | Edges


def assign(arguments: Namespace, begin: Begin) -> Outcome:
    """Solve the assignment problem in a file."""
    costs = read_matrix(arguments.matrix)
    begin(SOLVING)
    with naming(arguments.matrix):
        result = jaxot.assign(costs, maximize=arguments.maximize, max_steps=arguments.max_steps)
    return pairing(result, np.asarray(result.cols), ("row", "col"))


def pairing(result: "jaxot.Assignment", cols: np.ndarray, names: tuple[str, str]) -> Outcome:
    """The outcome of `assign` and `match`."""
    pairs = [(row, col) for row, col in enumerate(cols.tolist()) if col >= 0]
    summary = [entry("total", f"{float(result.total):.15g}"), entry("pairs", len(pairs))]
    return Outcome(
        result,
        {"cols": cols, "total": result.total, "gap": result.gap},
        summary + listing(names, pairs),
        write=lambda path: write_pairs(path, cols, names),
    )


def balance(arguments: Namespace, begin: Begin) -> Outcome:
    """Balance the matrix in a file."""
    matrix = read_matrix(arguments.matrix)
    if arguments.abs:
        matrix = _map_entries(matrix, lambda rows, cols, values: np.abs(values))
    begin(SOLVING)
    with naming(arguments.matrix):
        if np.any(np.asarray(matrix.values if isinstance(matrix, Edges) else matrix) < 0):
            raise ValueError("the matrix has negative entries; --abs balances their sizes")
        result = jaxot.balance(
            matrix,
            symmetric=arguments.symmetric,
            method=arguments.method,
            tol=arguments.tol,
            max_steps=arguments.max_steps,
            history=PLOTTED_STEPS,
        )
    row, col = np.asarray(result.row), np.asarray(result.col)
    log_row, log_col = np.asarray(result.log_row), np.asarray(result.log_col)

    def scale(rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):  # In logarithms, as a scaling alone may overflow.
            return np.where(values > 0, np.exp(log_row[rows] + np.log(values) + log_col[cols]), 0)

    cells = ([f"{value:.8g}" for value in scaling] for scaling in (row, col))
    table = [(i, *pair) for i, pair in enumerate(itertools.zip_longest(*cells, fillvalue=""))]
    summary = [entry("error", f"{float(result.error):.3g}"), entry("steps", int(result.steps))]
    fields = {"row": row, "col": col, "error": result.error}
    if int(result.status) == jaxot.Status.NO_TOTAL_SUPPORT:
        fields["vanishing"] = np.stack(result.vanishing(), axis=1)
    if int(result.status) != jaxot.Status.INFEASIBLE:
        summary += listing(("index", "row", "col"), table)
    return Outcome(
        result,
        fields,
        summary,
        write=lambda path: write_matrix(path, _map_entries(matrix, scale)),
        draw=lambda figure: plot.convergence(
            result, fields=("error", "step_size"), ax=figure.add_subplot()
        ),
    )


def _map_entries(
    matrix: Matrix, function: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
) -> Matrix:
    """The matrix with `function(rows, cols, values)` for its values."""
    if isinstance(matrix, Edges):
        rows, cols, values = map(np.asarray, (matrix.rows, matrix.cols, matrix.values))
        return Edges(rows, cols, function(rows, cols, values), matrix.shape)
    return function(np.arange(len(matrix))[:, None], np.arange(matrix.shape[1]), matrix)
