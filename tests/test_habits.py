"""Solvers under a caller's settings of JAX. test_sharding.py has `shard_map` on four devices."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import clouds
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxot
from jaxot import Edges, Points

X, Y, A, B = (part.astype(np.float32) for part in clouds(0))
KEY, SGD = jax.random.key(0), optax.sgd(0.3)
ROWS, COLS = np.indices((len(X), len(Y)), np.int32).reshape(2, -1)


def costs(x):
    return ((x[:, None] - Y[None]) ** 2).sum(-1)


def methods(x):
    solution = jaxot.solve(Points(x, Y), A, B, history=50)
    found = solution.transport_cost, solution.log_plan()[solution.sample(KEY, 3)], solution.apply(Y)
    found += solution.map(x), solution.potential(x), *solution.marginals
    return sum(part.sum() for part in found)


def matched(x):
    matching = jaxot.assign(Points(x, Y))
    return matching.total + x[matching.rows].sum()


def fitted(x):
    options = {"optimizer": SGD, "steps": 2, "epsilon": 1.0}
    return jaxot.fit_map(jnp.multiply, jnp.ones_like(x), x, Y, **options).params[0, 0]


LOSSES = {
    "methods": methods,
    "edges": lambda x: jaxot.solve(Edges(ROWS, COLS, costs(x).ravel(), (7, 9))).edges().values[0],
    "support": lambda x: jaxot.solve(Points(x, Y), epsilon=2e-3, support=5).transport_cost,
    "rho": lambda x: jaxot.solve(costs(x), A, B, rho=(0.5, np.inf)).transport_cost,
    "mass": lambda x: jaxot.solve(Points(x, Y, jaxot.cosine), mass=0.5).transport_cost,
    "divergence": lambda x: jaxot.divergence(x, Y),
    "emd": lambda x: jaxot.emd(Points(x, Y), A, B).value,
    "emd with mass": lambda x: jaxot.emd(costs(x), A, B, mass=0.5, history=50).value,
    "assign": matched,
    "large assign": lambda x: jaxot.assign(Points(*[jnp.tile(x, (3000, 1))] * 2)).total,
    "balance": lambda x: jaxot.balance(-costs(x), log=True, history=50).log_row[0],
    "sliced": lambda x: jaxot.sliced(x, Y, key=KEY, projections=3),
    "soft_sort": lambda x: jaxot.soft_sort(x[:, 0])[0],
    "gromov": lambda x: jaxot.gromov(Points(x, x), Points(Y, Y)).distortion,
    "barycenter": lambda x: jaxot.barycenter(
        jaxot.Grid(x[:2, 0], 3), jnp.eye(2, 6, dtype=x.dtype), debias=True
    ).mass[0],
    "free_barycenter": lambda x: jaxot.free_barycenter([x, Y]).points.sum(),
    "procrustes": lambda x: jaxot.procrustes(x, Y[:7], A)(x).sum(),
    "register": lambda x: jaxot.register(x, Y).transform(x).sum(),
    "fit_map": fitted,
}


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def on_devices(function, run=False):
    """Types tell what varies over an axis even if that has one device."""
    mesh, spec = jax.make_mesh((1,), ("batch",)), PartitionSpec("batch")
    mapped = jax.shard_map(lambda x: function(x[0])[None], mesh=mesh, in_specs=spec, out_specs=spec)
    x = jax.device_put(X[None], jax.NamedSharding(mesh, spec))
    return np.asarray(jax.jit(mapped)(x)) if run else jax.eval_shape(mapped, x)


@pytest.mark.parametrize("name", LOSSES)
def test_a_gradient_traces_in_shard_map_under_strict_promotion(name):
    with strictly():
        gradient = on_devices(jax.grad(LOSSES[name]))
    assert gradient.shape == (1, *X.shape) and gradient.dtype == X.dtype


def test_a_second_derivative_in_shard_map_is_that_outside():
    def curvature(x):
        slope = jax.grad(lambda x: jaxot.procrustes(x, Y[:7]).matrix[0, 1])
        return jax.grad(lambda x: (slope(x) ** 2).sum())(x)

    assert_allclose(on_devices(curvature, run=True)[0], jax.jit(curvature)(X), atol=1e-4, rtol=1e-4)


def test_a_metric_that_differs_between_devices_is_refused():
    with pytest.raises(ValueError, match="check_vma=False"):
        on_devices(lambda x: jaxot.solve(Points(Y, Y, lambda p, q: (p - q) @ x[0])).value)


@pytest.mark.parametrize("name", ["methods", "emd with mass", "balance"])
def test_a_history_and_a_gradient_pass_debug_nans(name):
    """Outside `jit`, where JAX checks each program's results, and what a gradient keeps too."""
    with strictly(), jax.debug_nans():
        gradient = jax.grad(LOSSES[name])(X)
    assert np.isfinite(gradient).all() and np.any(gradient)


def test_steps_that_were_not_taken_are_nan_unless_jax_stops_at_those():
    def last():
        return np.asarray(jaxot.solve(costs(X), history=200).history.error)[-1]

    with strictly(), jax.debug_nans():
        assert last() == np.inf
    assert np.isnan(last())
