"""The paper's rigid-motion experiment."""

import functools
import itertools
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

import jaxot
from benchmarks.harness import data_folder
from benchmarks.paper import schemes
from benchmarks.paper.gaps import HISTORY, QUICK_SIZE
from benchmarks.paper.schemes import Apply, Poses
from benchmarks.paper.tables import NOT_RUN, Cell, Settings, header, lead, over, row
from benchmarks.shapes import teapot_mesh

Scheme = Callable[[np.ndarray, np.ndarray], Poses]

SIZES = 250, 500, 800, 1000, 2500, 5000, 12500
_ERROR = 1e-4
_GAP = 1e-4
_MOST_POSES = 60


def turned_teapot(n: int, shuffled: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """n centred points turned 30 degrees, and the same points as they were."""
    random = np.random.default_rng(0)
    points = random.permutation(teapot_mesh(data_folder())[0])[:n]
    points -= points.mean(0)
    turn = Rotation.from_rotvec(30 * np.ones(3) / np.sqrt(3), degrees=True)
    return turn.apply(points), random.permutation(points) if shuffled else points


def teapot(settings: Settings) -> None:
    """time for each scheme to bring the summed squared distances under 1e-4"""
    naive = {
        "Mehrotra": functools.partial(_by_emd, method="mehrotra"),
        "HiGHS": functools.partial(_by_highs, limit=settings.limit),
        "SNNE": functools.partial(_by_emd, method="ne"),
    }
    running: dict[str, Scheme] = {
        **{name: functools.partial(schemes.naive, transport=way) for name, way in naive.items()},
        "SNNE-t": schemes.snne_t,
        "SNNE-sparse": schemes.snne_sparse,
        "SNNE-sparse-2": schemes.snne_sparse_2,
        "auto": _by_register,
    }
    names = list(running)
    header("n", *names, "auto's lead")
    for n in [QUICK_SIZE] if settings.quick else settings.sizes:
        clouds, cells = turned_teapot(n), {}
        for name, scheme in running.items():
            if name != "HiGHS":
                next(scheme(*clouds))  # This compiles it.
            cells[name] = _until_aligned(scheme(*clouds), settings.limit)
        row(n, *(cells.get(name, NOT_RUN) for name in names), lead(cells))
        running = {name: running[name] for name, cell in cells.items() if not cell.failure}
        if settings.quick and len(running) < len(names):
            raise SystemExit("a scheme did not align the teapot")


def _until_aligned(poses: Poses, limit: float) -> Cell:
    start, error = time.perf_counter(), np.inf
    try:
        for pose, error in itertools.islice(poses, _MOST_POSES):
            spent = time.perf_counter() - start
            if spent > limit:
                return over(limit)
            if error < _ERROR:
                return Cell(spent, pose)
    except TimeoutError:
        return over(limit)
    return Cell(np.inf, None, f"stuck at {error:.2g}")


def _by_emd(cost: np.ndarray, method: str) -> Apply:
    # These are the options of the gap tables, so that quick runs share one program.
    return jaxot.emd(cost, gap=_GAP, method=method, max_steps=1000, history=HISTORY).apply


def _by_highs(cost: np.ndarray, limit: float) -> Apply:
    n = len(cost)
    eye, ones = sparse.eye_array(n), np.ones((1, n))
    sums = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)])
    options = {"time_limit": limit, "presolve": False, "ipm_optimality_tolerance": _GAP}
    found = linprog(
        cost.ravel(), A_eq=sums, b_eq=np.ones(2 * n), method="highs-ipm", options=options
    )
    if found.status == 1:
        raise TimeoutError
    return (found.x.reshape(n, n) / n).dot


def _by_register(source: np.ndarray, target: np.ndarray) -> Poses:
    result = jaxot.register(source, target, search="local", partial=False)
    misfit = np.asarray(result.transform(source)) - target[np.asarray(result.matches)]
    assert isinstance(result.transform, jaxot.Rigid)
    yield result.transform, float(np.sum(misfit**2))
