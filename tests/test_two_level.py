"""Large blurred problems, in small: from merged points, and with their gradient in one pass."""

import jax
import pytest
from checks import clouds, relative_error

import jaxot
from jaxot.core.programs import forget_programs
from jaxot.costs import blockwise as forms
from jaxot.engine import two_level

X, Y, A, B = clouds(0, 500, 500, 2)


def loss(x, y, a, epsilon):
    value, solutions = jaxot.divergence(x, y, a / a.sum(), B, epsilon=epsilon, full=True, tol=1e-7)
    return value, [(solution.status, solution.steps) for solution in solutions]


def test_two_levels_and_their_fallback_give_the_stored_answer(monkeypatch):
    def answers():
        both = jax.jit(jax.value_and_grad(lambda *p: loss(*p), (0, 1, 2, 3), has_aux=True))
        return [both(X, Y, A, scale * X.var()) for scale in (2.0, 0.01)]

    expected = answers()
    monkeypatch.setattr(forms, "STORED_ENTRIES", 0)
    monkeypatch.setattr(two_level, "_CELLS", 64)
    monkeypatch.setattr(two_level, "_PASSES", 7)
    forget_programs()
    found = answers()
    forget_programs()
    for ((value, ends), slopes), ((right, _), right_slopes) in zip(found, expected, strict=True):
        assert not any(status for status, _ in ends)
        assert value == pytest.approx(float(right), rel=1e-6)
        assert max(map(relative_error, slopes, right_slopes)) < 1e-4
    assert [steps for _, steps in found[0][0][1]] == [1, 1, 1]  # Plain passes would need two.
