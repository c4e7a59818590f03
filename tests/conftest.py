"""Fixtures of the tests alone."""

import pytest

from jaxot.core.programs import forget_programs
from jaxot.costs import blockwise as forms
from jaxot.costs import lazy


@pytest.fixture
def blockwise(monkeypatch):
    """`Points` of any size stay blockwise, in blocks of four lines."""

    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_NARROWEST_BLOCK", 4)
    forget_programs()
    yield
    forget_programs()
