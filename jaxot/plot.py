"""Pictures of results. Each function takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxot.balancing import Scaling
from jaxot.costs import Edges
from jaxot.io.extras import require
from jaxot.registration import Registration
from jaxot.transport import Assignment, Solution, Transport

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["before_and_after", "convergence", "matches", "plan", "registration", "scans"]

Motion = Registration | Callable[[np.ndarray], ArrayLike]
"""A registration, or a transform or any other function of points."""
Plan = Solution | Transport | Edges | ArrayLike

_SOURCE, _TARGET, _PAIR = "#e66100", "#1f6fb4", "#555555"
_MOST_POINTS, _MOST_PAIRS, _MOST_PIXELS = 6000, 200, 400
_HISTORY_FIELDS = ("error", "gap", "step_size", "epsilon")


def registration(
    source: ArrayLike, target: ArrayLike, result: Motion | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw two clouds, the source moved by `result`: a `Registration`, a transform or None.

    The clouds are (n, d) and (m, d). Large ones are thinned, and the first two or three
    coordinates are shown, as the axes allow.

    >>> points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    >>> len(registration(points, points + 1).collections)
    2
    """
    source, target = _clouds(source, target)
    if result is not None:
        move: Any = getattr(result, "transform", result)
        source = np.asarray(move(source))
    if ax is None:
        ax = _new_axes(_new_figure(), source.shape[1])
    source, target = (_shown(_thin(cloud, _MOST_POINTS), ax) for cloud in (source, target))
    size = np.clip(8000 / max(len(source), len(target), 1), 1.5, 25)
    # Smaller dots on larger ones keep both visible where the clouds coincide.
    styles: list[dict[str, Any]] = [
        {"label": "target", "c": _TARGET, "s": 2.2 * size, "alpha": 0.6, "zorder": 2},
        {"label": "source", "c": _SOURCE, "s": 0.8 * size, "alpha": 0.9, "zorder": 3},
    ]
    for cloud, style in zip((target, source), styles, strict=True):
        ax.scatter(*cloud.T, lw=0, **style)
    _frame(ax, np.concatenate([source, target]))
    ax.legend(loc="upper right", frameon=False, markerscale=max(1, np.sqrt(20 / size)))
    return ax


def scans(
    clouds: Sequence[ArrayLike], *, labels: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw (n_k, d) clouds where they lie, each in its own colour. Large ones are thinned.

    >>> points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    >>> len(scans([points, points + 1, points[:2]]).collections)
    3
    """
    if len(clouds) == 0 or (labels is not None and len(labels) != len(clouds)):
        raise ValueError("expected at least one cloud, and any labels to be one for each")
    arrays = [_clouds(clouds[0], cloud)[1] for cloud in clouds]
    if ax is None:
        ax = _new_axes(_new_figure(), arrays[0].shape[1])
    shown = [_shown(_thin(cloud, 4 * _MOST_POINTS // len(arrays)), ax) for cloud in arrays]
    size = np.clip(16000 / max(sum(map(len, shown)), 1), 1.5, 25)
    style: dict[str, Any] = {"s": size, "lw": 0, "alpha": 0.7}
    dots = [ax.scatter(*cloud.T, **style) for cloud in shown]
    _frame(ax, np.concatenate(shown))
    if labels is not None:
        ax.legend(dots, labels, loc="upper right", frameon=False, markerscale=np.sqrt(25 / size))
    return ax


def matches(
    source: ArrayLike,
    target: ArrayLike,
    result: Registration | Assignment | ArrayLike,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw two clouds where they lie, with a line between the points of each pair.

    `result` is a `Registration`, an `Assignment` or (n,) target indices with -1 for no partner.
    Of many pairs, a sample is drawn.

    >>> points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    >>> matches(points, points + 1, np.array([0, -1, 2])).get_title()
    '2 pairs'
    """
    source, target = _clouds(source, target)
    partners = np.asarray(getattr(result, "matches", getattr(result, "cols", result)))
    if partners.shape != (len(source),) or np.any(partners >= len(target)):
        raise ValueError(f"expected one index below {len(target)} for each of {len(source)} points")
    ax = registration(source, target, ax=ax)
    paired = np.flatnonzero(partners >= 0)
    rows = _thin(paired, _MOST_PAIRS)
    starts, ends = _shown(source[rows], ax), _shown(target[partners[rows]], ax)
    broken_line = np.stack([starts, ends, np.nan * ends], axis=1).reshape(-1, ends.shape[1])
    ax.plot(
        *broken_line.T, color=_PAIR, lw=0.7 if len(rows) < _MOST_PAIRS else 0.3, alpha=0.6, zorder=1
    )
    ax.set_title(
        f"{len(paired)} pairs" + (f", {len(rows)} drawn" if len(rows) < len(paired) else "")
    )
    return ax


def before_and_after(
    source: ArrayLike, target: ArrayLike, result: Motion, *, axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """Draw the clouds before and after a `Registration` or a transform, on two axes.

    >>> points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    >>> [ax.get_title() for ax in before_and_after(points, points + 1, lambda x: x + 1)]
    ['before', 'after']
    """
    if axes is None:
        figure = _new_figure(figsize=(10, 5))
        axes = [_new_axes(figure, np.shape(source)[-1], (1, 2, place)) for place in (1, 2)]
    before, after = axes
    registration(source, target, ax=before).set_title("before")
    registration(source, target, result, ax=after).set_title("after")
    _share_view(before, after)
    return axes


def plan(result: Plan, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a plan as an image: a `Solution`, a `Transport`, `Edges` or an (n, m) array.

    The mass of a large plan is summed over blocks, and a sparse one is never made dense.

    >>> plan(np.eye(3) / 3).images[0].get_array().shape
    (3, 3)
    """
    entries = _plan_entries(result)
    shape = entries.shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"a plan has shape (n, m), not {shape}; pick one member of a batch")
    high, wide = (-(-side // _MOST_PIXELS) for side in shape)
    if isinstance(entries, Edges):
        rows, cols, mass = map(np.asarray, (entries.rows, entries.cols, entries.values))
        image = np.zeros((-(-shape[0] // high), -(-shape[1] // wide)))
        np.add.at(image, (rows[rows >= 0] // high, cols[rows >= 0] // wide), mass[rows >= 0])
    else:
        image = np.add.reduceat(entries, np.arange(0, shape[0], high), axis=0)
        image = np.add.reduceat(image, np.arange(0, shape[1], wide), axis=1)
    if ax is None:
        ax = _new_axes(_new_figure(), 2)
    extent = (-0.5, image.shape[1] * wide - 0.5, image.shape[0] * high - 0.5, -0.5)
    # The square root keeps thin mass visible beside the peaks.
    norm = require("matplotlib.colors", "plotting").PowerNorm(0.5, vmin=0)
    drawn = ax.imshow(image, cmap="Blues", norm=norm, extent=extent, aspect="auto")
    ax.figure.colorbar(drawn, ax=ax, label="mass")
    ax.set(xlabel="target", ylabel="source")
    ax.locator_params(integer=True)
    return ax


def convergence(
    result: Solution | Transport | Scaling | Registration,
    *,
    fields: Sequence[str] = _HISTORY_FIELDS,
    label: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the history of a solver that was called with `history=N`, against its steps.

    `fields` that the solver did not fill are left out. To compare runs, draw each on the same
    axes with its own `label`.

    >>> import jaxot
    >>> result = jaxot.solve(1 - np.eye(2), np.array([0.3, 0.7]), history=30)
    >>> convergence(result, fields=["error"]).get_yscale()
    'log'
    """
    history = getattr(result, "history", None)
    if history is None:
        raise ValueError("this result has no history: pass history=N to the solver")
    if ax is None:
        ax = _new_axes(_new_figure(), 2)
    for field in fields:
        values = np.asarray(getattr(history, field, np.zeros(0)), float)
        if values.ndim != 1:
            raise ValueError(f"a history has shape (N,), not {values.shape}; pick one member")
        steps = np.flatnonzero(np.isfinite(values) & (values > 0))
        if steps.size:
            name = f"{label} {field.replace('_', ' ')}".strip()
            ax.plot(steps + 1, values[steps], marker="." if steps.size < 80 else None, label=name)
    ax.set(xlabel="step", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(frameon=False)
    return ax


def _plan_entries(result: Any) -> np.ndarray | Edges:
    if isinstance(result, Edges):
        return result
    if not hasattr(result, "plan"):
        return np.asarray(result, float)
    try:
        return result.edges()
    except (AttributeError, ValueError):  # Only sparse results list their entries.
        return np.asarray(result.plan())


def _clouds(source: ArrayLike, target: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(source, float), np.asarray(target, float)
    if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1]:
        raise ValueError(f"expected clouds of shapes (n, d) and (m, d), not {x.shape}, {y.shape}")
    return x, y


def _new_figure(**options: Any) -> "Figure":
    return require("matplotlib.pyplot", "plotting").figure(layout="constrained", **options)


def _new_axes(figure: "Figure", dimension: int, place: tuple[int, int, int] = (1, 1, 1)) -> "Axes":
    return figure.add_subplot(*place, projection="3d" if dimension > 2 else None)


def _thin(items: np.ndarray, most: int) -> np.ndarray:
    """A fixed random sample: every k-th point would draw a scan's rows as stripes."""
    if len(items) <= most:
        return items
    return items[np.sort(np.random.default_rng(0).choice(len(items), most, replace=False))]


def _shown(points: np.ndarray, ax: "Axes") -> np.ndarray:
    """The points cut or padded to the dimension of the axes."""
    dimension = 3 if ax.name == "3d" else 2
    return np.pad(points, ((0, 0), (0, dimension)))[:, :dimension]


def _share_view(first: Any, second: Any) -> None:
    if first.name == second.name == "3d":
        second.view_init(first.elev, first.azim)


def _frame(ax: Any, points: np.ndarray) -> None:
    """Equal scales and, in 3-D, a view of the broad side."""
    if ax.name != "3d":
        ax.set_aspect("equal", adjustable="datalim")
        return
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) == 0:
        return
    extent = np.ptp(points, axis=0)
    extent = np.maximum(extent, 0.25 * extent.max() or 1.0)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    xlim, ylim, zlim = np.stack([centre - extent / 2, centre + extent / 2], axis=1)
    ax.set(xlim=xlim, ylim=ylim, zlim=zlim)
    ax.set_box_aspect(extent)
    ax.view_init(*[(20, -20), (20, -70), (60, -75)][np.argmin(points.std(axis=0))])
    ax.computed_zorder = False
    ax.grid(False)
    ax.locator_params(nbins=3)
    ax.tick_params(labelsize="small", pad=0)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.pane.set(facecolor="#f4f4f4", edgecolor="#cccccc", alpha=0.7)
