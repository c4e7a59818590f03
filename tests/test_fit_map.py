"""Fitting a map by gradient: known transforms come back, with any optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import central_difference
from numpy.testing import assert_allclose

import jaxot
from jaxot import Status

RANDOM = np.random.default_rng(0)
SOURCE = RANDOM.uniform(-1, 1, size=(30, 2)) * [1, 0.4]
TRUTH = {"angle": 0.5, "scale": 1.3, "shift": np.array([2.0, -1.0])}
START = {"angle": 0, "scale": 1.0, "shift": np.zeros(2)}
EVEN = np.full(30, 1 / 30)
SGD, LBFGS = optax.sgd(0.4), optax.lbfgs()


def similarity(params, points):
    cos, sin = jnp.cos(params["angle"]), jnp.sin(params["angle"])
    return params["scale"] * points @ jnp.array([[cos, sin], [-sin, cos]]) + params["shift"]


TARGET = RANDOM.permutation(np.asarray(similarity(TRUTH, SOURCE)))


def assert_recovered(params, atol):
    for name, value in TRUTH.items():
        assert_allclose(params[name], value, atol=atol, err_msg=name)


def shifted(source, target, a=EVEN, b=EVEN, optimizer=SGD, epsilon=0.05):
    return jaxot.fit_map(
        jnp.add, np.zeros(2), source, target, a, b, optimizer=optimizer, steps=20, epsilon=epsilon
    )


def test_adam_recovers_a_similarity():
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    fit = jaxot.fit_map(similarity, START, SOURCE, TARGET, optimizer=adam, steps=300).check()
    assert_recovered(fit.params, 1e-4)
    assert fit.steps == len(fit.losses) == 300 and abs(fit.losses[-1]) < 1e-8 < fit.losses[0]


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_lbfgs_recovers_it_and_stays_there(dtype, atol):
    start = START | {"shift": np.zeros(2, dtype)}
    for steps_from in start, TRUTH | {"shift": dtype(TRUTH["shift"])}:
        fit = jaxot.fit_map(
            similarity, steps_from, dtype(SOURCE), dtype(TARGET), optimizer=LBFGS, steps=80
        )
        assert_recovered(fit.params, atol)
        assert fit.losses.dtype == fit.params["angle"].dtype == dtype


def test_losses_are_divergences_along_a_falling_path():
    fit = shifted(SOURCE, TARGET)
    assert (np.diff(fit.epsilons) <= 0).all() and fit.epsilons[0] > 10 * fit.epsilons[-1]
    assert_allclose(fit.epsilons[10:], 0.05)
    for index, moved in (0, SOURCE), (-1, SOURCE + fit.params):
        expected = jaxot.divergence(moved, TARGET, epsilon=fit.epsilons[index])
        assert fit.losses[index] == pytest.approx(expected)
    assert_allclose(fit.params, TARGET.mean(0) - SOURCE.mean(0), atol=1e-7)


def test_padding_may_hold_nan_and_rho_ignores_outliers():
    source = np.r_[SOURCE, np.full((2, 2), np.nan)]
    target = np.r_[TARGET, [[9.0, 9], [9, -8], [np.nan, 0]]]
    a, b = np.r_[EVEN, 0, 0], np.r_[EVEN, 1 / 30, 1 / 30, 0]
    start = {"angle": 0.2, "scale": 1.0, "shift": np.array([1.5, -0.5])}
    options = {"optimizer": optax.adam(0.03), "steps": 300, "epsilon": 0.05, "rho": 1.0}
    assert_recovered(jaxot.fit_map(similarity, start, source, target, a, b, **options).params, 1e-3)


def test_wrong_values_raise_or_fail_their_batch_member():
    with pytest.raises(ValueError, match="a point is NaN"):
        shifted(SOURCE, TARGET * np.nan)
    with pytest.raises(ValueError, match="totals differ"):
        shifted(SOURCE, TARGET, b=2 * EVEN)
    with pytest.raises(ValueError, match="epsilon must be positive and finite, not -1"):
        shifted(SOURCE, TARGET, epsilon=-1.0)
    fits = jax.vmap(shifted, (None, 0))(SOURCE, np.stack([TARGET, TARGET * np.nan]))
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert_allclose(fits.params[0], shifted(SOURCE, TARGET).params)
    assert np.isnan(fits.params[1]).all()


def test_an_optimiser_that_diverges_says_so():
    with pytest.warns(jaxot.SolveWarning, match="lower its learning rate"):
        fit = shifted(SOURCE, TARGET, optimizer=optax.sgd(1e30))
    assert not fit.converged and fit.steps < 20 and np.isfinite(fit.params).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"steps": 0}, "steps must be"),
        ({"apply": lambda params, points: points[:3]}, "one point for each"),
        ({"target": np.zeros((4, 3))}, "points must be"),
        ({"a": np.ones(3)}, "a must have shape"),
    ],
)
def test_wrong_shapes_and_options_raise(change, cause):
    good = {"apply": similarity, "params": START, "source": SOURCE, "target": TARGET}
    with pytest.raises(ValueError, match=cause):
        jaxot.fit_map(**good | {"optimizer": SGD, "steps": 3} | change)


def test_the_fit_is_differentiable_in_the_target():
    def angle(target):
        options = {"optimizer": SGD, "steps": 3, "epsilon": 10.0}
        return jaxot.fit_map(similarity, START, SOURCE, target, **options).params["angle"]

    both, change = jax.jit(jax.value_and_grad(angle)), RANDOM.normal(size=TARGET.shape)
    expected = central_difference(lambda target: both(target)[0], TARGET, change, 1e-2)
    assert np.sum(both(TARGET)[1] * change) == pytest.approx(float(expected), rel=1e-5)
