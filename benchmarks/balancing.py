"""`balance` on the SuiteSparse and Hi-C matrices: `python -m benchmarks.balancing`."""

import functools
import warnings

import jax
import numpy as np
from scipy import io, sparse

import jaxot
from benchmarks.harness import data_folder, main, note, seconds, target, timed
from jaxot import Status

_VERDICTS = {
    Status.CONVERGED: dict.fromkeys(["cage5", "494_bus", "olm1000", "cryg2500", "LFAT5"], 0),
    Status.NO_TOTAL_SUPPORT: {"west0067": 1, "west0479": 450, "bp_1200": 2364},
    Status.INFEASIBLE: dict.fromkeys(["karate", "GD98_a", "lp_afiro"], 0),
}


def _read(name: str) -> sparse.coo_array:
    return abs(sparse.coo_array(io.mmread(data_folder() / name)))


def _on_device(matrix: sparse.coo_array) -> jaxot.Edges:
    values = matrix.data.astype(float)
    return jax.device_put(jaxot.Edges(matrix.row, matrix.col, values, matrix.shape))


def _error(matrix: sparse.coo_array, scaling: jaxot.Scaling) -> float:
    """The L1 error of all sums, measured from outside."""
    row, col = np.asarray(scaling.row), np.asarray(scaling.col)
    return float(np.abs(row * (matrix @ col) - 1).sum() + np.abs(col * (row @ matrix) - 1).sum())


def suitesparse() -> None:
    """The verdict on each matrix, and the error where there are scalings."""
    right, errors = 0, []
    for status, matrices in _VERDICTS.items():
        for name, vanishing in matrices.items():
            matrix = _read(f"matrices/{name}.mtx")
            timing = timed(name, functools.partial(jaxot.balance, _on_device(matrix)))
            scaling = timing.result
            right += scaling.status == status and len(scaling.vanishing()[0]) == vanishing
            errors += [_error(matrix, scaling)] if status == Status.CONVERGED else []
            note(f"{name}: {Status(int(scaling.status)).name}, {scaling.steps} steps, {timing}")
    target("right verdicts", right, at_least=sum(map(len, _VERDICTS.values())), unit="")
    target("largest error", max(errors), at_most=1e-8, unit="")


def hic() -> None:
    """Symmetric balancing of a contact matrix, against the weights stored with it."""
    contacts = _read("hic/CN.mm9.10000kb.mtx")
    weights = np.loadtxt(data_folder() / "hic" / "CN.mm9.10000kb.weights.txt")
    i, j = contacts.coords
    contacts.data *= (abs(i - j) >= 2) & np.isfinite(weights[i] * weights[j])
    timing = timed("Hi-C", functools.partial(jaxot.balance, _on_device(contacts), symmetric=True))
    scaling = timing.result.check()
    assert (np.isnan(scaling.row) == np.isnan(weights)).all()
    note(f"{scaling.steps} steps, error {scaling.error:.2g}, {timing}")
    difference = np.nanmax(np.abs(np.asarray(scaling.row) / weights - 1))
    target("largest relative difference", difference, at_most=1e-3, unit="")


def against_sinkhorn() -> None:
    """cryg2500 to an error of 1e-8, by "auto" and by "sk"."""
    matrix = _read("matrices/cryg2500.mtx")
    run = functools.partial(jaxot.balance, _on_device(matrix))
    tuned = timed("auto", run)
    note(f"auto: {tuned}, error {_error(matrix, tuned.result.check()):.2g}")
    plain = timed("sk", functools.partial(run, method="sk", max_steps=100_000), repeats=1)
    ending = "converged" if plain.result.converged else "stopped short"
    note(
        f"sk: {ending} after {plain.result.steps} sweeps and {seconds(plain.best)}, "
        f"error {_error(matrix, plain.result):.2g}"
    )
    target("sk's time over auto's", plain.best / tuned.best, at_least=20)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxot.SolveWarning)
    main("benchmarks.balancing", suitesparse, hic, against_sinkhorn)
