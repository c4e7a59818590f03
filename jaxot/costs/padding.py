"""Costs padded to a bucket for a plain call, and the forms in its result cut back."""

import dataclasses
from typing import Any

import numpy as np

from jaxot.core.buckets import bucket, cut, like, padded
from jaxot.core.status import Status
from jaxot.costs.blockwise import Blockwise
from jaxot.costs.forms import Dense, Form, Sparse
from jaxot.costs.inputs import OUTSIDE, Checked
from jaxot.costs.types import Edges, Points


def padded_cost(cost: Checked, n: int, m: int, fill: float = 0.0) -> Checked:
    """The cost with `n` rows and `m` columns. The new lines must be marked as padding."""
    if isinstance(cost, Points):
        return dataclasses.replace(cost, x=padded(cost.x, n), y=padded(cost.y, m))
    if not isinstance(cost, Edges):
        return padded(cost, n, m, fill=fill)
    rows, cols = np.asarray(cost.rows), np.asarray(cost.cols)
    inside = (rows >= 0) & (rows < cost.shape[0]) & (cols >= 0) & (cols < cost.shape[1])
    for first in np.flatnonzero(~inside & (rows != -1))[:1]:  # It could pass for padding's own.
        raise ValueError(f"{Status.INVALID_INPUT.name}: {OUTSIDE.format(rows[first], cols[first])}")
    slots = bucket(len(rows))
    parts = padded(cost.rows, slots, fill=-1), padded(cost.cols, slots), padded(cost.values, slots)
    return Edges(*parts, (n, m))


def cut_form(form: Any, n: int, m: int, slots: int | None = None, unused: float = np.inf) -> Form:
    """The first `n` rows and `m` columns. Listed entries keep `slots`, or as many as are used."""
    if isinstance(form, Dense):
        return Dense(cut(form.values, n, m))
    if isinstance(form, Blockwise):
        return dataclasses.replace(form, x=cut(form.x, n), y=cut(form.y, m))
    used = np.flatnonzero(np.asarray(form.values) != unused).max(initial=-1) + 1
    slots = len(form.values) if slots is None else max(slots, int(used))
    rows, cols = (
        like(lines, np.minimum(np.asarray(lines)[:slots], size - 1))
        for lines, size in ((form.rows, n), (form.cols, m))
    )
    return Sparse(rows, cols, cut(form.values, slots), (n, m))
