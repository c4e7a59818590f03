"""Fixtures and marks of the tests alone."""

import pytest

from jaxot.core.programs import forget_programs
from jaxot.costs import blockwise as forms
from jaxot.costs import lazy

# With these, the README's command would take over ten minutes on two cores.
SLOW = {
    "buckets",
    "derivatives",
    "docs",
    "examples",
    "fit_map",
    "habits",
    "messy_entropic",
    "messy_exact",
    "register_complete",
    "register_data",
    "register_derivatives",
    "register_models",
    "register_verdict",
    "sharding",
    "stress",
    "transformations",
    "uneven",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker("slow")


@pytest.fixture
def blockwise(monkeypatch):
    """`Points` of any size stay blockwise, in blocks of four lines."""

    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_NARROWEST_BLOCK", 4)
    forget_programs()
    yield
    forget_programs()
