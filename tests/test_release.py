"""Programs written against a release find its names, signatures, fields and flags."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from releases import FOLDER, RELEASES, interface

import jaxot
from jaxot.cli import arguments


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_of_a_release_is_taken_away(release):
    recorded = json.loads((FOLDER / f"{release}.json").read_text("utf-8"))
    assert interface.broken(recorded, interface.describe()) == []


def test_what_is_taken_away_is_noticed_and_what_is_added_is_not(monkeypatch):
    before = interface.describe()
    monkeypatch.delattr(jaxot.transport, "assign")
    monkeypatch.delattr(jaxot.Similarity, "scale")
    monkeypatch.setattr(jaxot.io, "read_points", lambda path, *, columns=None, keep_nan=True: 0)
    monkeypatch.setattr(jaxot.io, "write_points", lambda points, path: 0)
    monkeypatch.setattr(jaxot.io, "write_matrix", lambda path, matrix, *, needed: 0)
    monkeypatch.setattr(jaxot.io, "read_matrix", lambda path, new=0, *, newer=0: 0)
    monkeypatch.setattr(arguments, "_add_step_limit", lambda parser: parser.add_argument("--new"))
    lines = interface.broken(before, interface.describe())
    assert {re.split(":| is gone", line)[0] for line in lines} == {
        *("jaxot.transport.assign", "jaxot.Similarity", "jaxot.Rigid"),
        *(f"jaxot.io.{name}" for name in ("read_points", "write_points", "write_matrix")),
        *(f"jaxot {name} --max-steps" for name in ("register", "match", "assign", "balance")),
    }


def test_total_support_takes_the_arguments_of_the_first_release():
    from jaxot.costs.forms import Sparse
    from jaxot.transport.total_support import with_total_support

    rows, cols = jnp.int32([0, 1, 2, 0]), jnp.int32([0, 1, 2, 1])
    plan = Sparse(rows, cols, jnp.array([0.9, 0.9, 1.0, 0.1]), (3, 3))
    parts = jax.jit(with_total_support)((rows, cols, plan.values > 0), plan, *jnp.ones((2, 3)))
    pattern = np.zeros((3, 3), int)
    for i, j, listed in jax.device_get(parts):
        pattern[i[listed], j[listed]] = 1
    assert pattern.tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]  # (1, 0) completes (0, 1).
