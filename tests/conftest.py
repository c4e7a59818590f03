"""Fixtures and marks of the tests alone."""

import re

import pytest

from jaxot.core.programs import forget_programs
from jaxot.costs import blockwise as forms
from jaxot.costs import lazy
from jaxot.engine import attempts

# With these, the README's command would take over ten minutes on two cores.
SLOW = {
    "barycenter",
    "buckets",
    "derivatives",
    "docs",
    "examples",
    "fit_map",
    "grid",
    "gromov",
    "habits",
    "kernels",
    "messy_entropic",
    "messy_exact",
    "partial",
    "programs",
    "register_complete",
    "register_data",
    "register_derivatives",
    "register_models",
    "register_verdict",
    "sharding",
    "stress",
    "support",
    "transformations",
    "uneven",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def derivatives_without_retries(request, monkeypatch):
    """No derivative passes through a retry, which is much of the time to compile under `jit`.

    So tests that are named for derivatives go without. Those of `vmap` and `export` have both.
    """
    if re.search("derivative|differences", request.node.nodeid):
        monkeypatch.setattr(attempts, "THOROUGH", attempts.THOROUGH._replace(retry=False))


@pytest.fixture
def blockwise(monkeypatch):
    """`Points` of any size stay blockwise, in blocks of four lines."""

    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(lazy, "_NARROWEST_BLOCK", 4)
    forget_programs()
    yield
    forget_programs()
