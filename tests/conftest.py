"""Fixtures of the tests alone."""

import pytest

from jaxot.costs import blockwise as forms
from jaxot.transport.divergence import _divergence
from jaxot.transport.entropic import _solve, solve_checked


@pytest.fixture
def blockwise(monkeypatch):
    """`Points` of any size stay blockwise, in blocks of four columns."""

    def forget_programs():
        _solve.clear_cache()
        solve_checked.clear_cache()
        _divergence.clear_cache()

    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(forms, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(forms, "_NARROWEST_BLOCK", 4)
    forget_programs()
    yield
    forget_programs()
