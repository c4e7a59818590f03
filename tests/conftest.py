"""Fixtures of the tests alone."""

import pytest

from jaxot.core.programs import forget_programs
from jaxot.costs import blockwise as forms


@pytest.fixture
def blockwise(monkeypatch):
    """`Points` of any size stay blockwise, in blocks of four columns."""

    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(forms, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(forms, "_NARROWEST_BLOCK", 4)
    forget_programs()
    yield
    forget_programs()
