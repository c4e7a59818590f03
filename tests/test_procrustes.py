"""`procrustes` against SciPy, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from jaxot.registration import Affine, Rigid, Similarity, procrustes

MODELS = ["rigid", "similarity", "affine", "tps"]
OCTAHEDRON = np.concatenate([np.diag([3.0, 2.0, 1.0]), -np.diag([3.0, 2.0, 1.0])])


def pair(seed, d=3):
    random = np.random.default_rng(seed)
    x = random.normal(size=(12, d))
    y = x @ random.normal(size=(d, d)) + 0.3 * random.normal(size=(12, d)) + 4
    return x, y, random.uniform(0.1, 2, 12)


@pytest.mark.parametrize("target", [OCTAHEDRON * [1, 1, -1], 2 * OCTAHEDRON])
def test_rigid_neither_mirrors_nor_scales(target):
    fit = procrustes(OCTAHEDRON, target)
    assert type(fit) is Rigid
    np.testing.assert_allclose(fit.homogeneous(), np.eye(4), atol=1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_linear_models_match_scipy_and_least_squares(seed):
    x, y, w = pair(seed)
    xc, yc = x - np.average(x, 0, w), y - np.average(y, 0, w)
    rotation = Rotation.align_vectors(yc, xc, w)[0].as_matrix()
    scale = w @ np.sum(xc @ rotation.T * yc, 1) / (w @ np.sum(xc**2, 1))
    linear = np.linalg.lstsq(xc * w[:, None] ** 0.5, yc * w[:, None] ** 0.5)[0].T
    for family, matrix in [(Rigid, rotation), (Similarity, scale * rotation), (Affine, linear)]:
        fit = procrustes(x, y, w, model=family.__name__.lower())
        assert type(fit) is family
        np.testing.assert_allclose(fit.matrix, matrix, atol=1e-12)
        np.testing.assert_allclose(np.average(fit(x) - y, 0, w), 0, atol=1e-12)


@pytest.mark.parametrize("model", MODELS[:3])
def test_prior_multiplies_the_distance_from_the_identity(model):
    x, y, w = pair(0)
    x, y = 10 * (x - np.average(x, 0, w)), 10 * (y - np.average(y, 0, w))

    def matrix(p):
        rotation = Rotation.from_rotvec(p[:3]).as_matrix()
        return {"rigid": rotation, "similarity": p[3] * rotation, "affine": p.reshape(3, 3)}[model]

    def objective(p):
        misfit = np.average(np.sum((x @ matrix(p).T - y) ** 2, 1), weights=w)
        return misfit + 70 * np.sum((matrix(p) - np.eye(3)) ** 2)

    best = matrix(minimize(objective, np.full(9, 0.1)).x)
    np.testing.assert_allclose(procrustes(x, y, w, model=model, prior=70).matrix, best, atol=1e-5)


@pytest.mark.parametrize(("d", "kernel"), [(1, "cubic"), (2, "thin_plate_spline"), (3, "linear")])
def test_spline_matches_scipy(d, kernel):
    x, y, _ = pair(1, d)
    between = np.random.default_rng(2).normal(size=(20, d))
    expected = RBFInterpolator(x, y, kernel=kernel, degree=1)(between)
    np.testing.assert_allclose(procrustes(x, y, model="tps")(between), expected, atol=1e-4)


def test_smoothing_leads_from_the_spline_to_the_affine_fit():
    x, y, w = pair(1)
    unit = np.sqrt(np.mean(np.sum((x - x.mean(0)) ** 2, 1)))
    expected = RBFInterpolator(x / unit, y, kernel="linear", degree=1, smoothing=12 * 0.05)
    smooth = procrustes(x, y, model="tps", smoothing=0.05)
    np.testing.assert_allclose(smooth(x), expected(x / unit), atol=1e-9)
    stiff = procrustes(x, y, w, model="tps", smoothing=1e9)
    np.testing.assert_allclose(stiff(x), procrustes(x, y, w, model="affine")(x), atol=1e-6)
    assert procrustes(x, y, w, model="tps", control_points=6).controls.shape == (6, 3)


def test_a_plan_is_the_list_of_all_its_pairs():
    x, y, _ = pair(3)
    plan = np.random.default_rng(3).uniform(size=(12, 5)) ** 4
    listed = procrustes(np.repeat(x, 5, 0), np.tile(y[:5], (12, 1)), plan.ravel())
    np.testing.assert_allclose(procrustes(x, y[:5], plan).homogeneous(), listed.homogeneous())


@pytest.mark.parametrize("model", MODELS)
def test_padding_units_and_offsets_change_nothing(model):
    x, y, w = pair(4)
    w[8:] = 0
    expected = procrustes(x[:8], y[:8], w[:8], model=model)(x)
    holed = np.where(w[:, None] > 0, x, np.nan)
    np.testing.assert_allclose(procrustes(holed, y, w, model=model)(x), expected, atol=1e-8)
    for unit, offset in [(1e-150, 0), (1e170, 0), (1, 5e6)]:
        fit = procrustes(x * unit + offset, y * unit + offset, w, model=model)
        if model != "tps" or unit == 1:
            np.testing.assert_allclose(
                (fit(x * unit + offset) - offset) / unit, expected, atol=1e-6
            )
    gradient = jax.grad(lambda x: procrustes(x, y, w, model=model)(y).sum())(holed)
    assert np.isfinite(gradient).all() and not gradient[8:].any()


@pytest.mark.parametrize("model", MODELS)
def test_what_the_points_leave_free_stays_at_the_identity(model):
    w = np.ones(12)
    line = np.linspace(-1, 2, 12)[:, None] * [1.0, 2.0, 2.0]
    for x in (line, np.tile([0.1, 0.2, 0.7], (12, 1))):
        fit = procrustes(x, x + 1, w, model=model)
        np.testing.assert_allclose(fit(OCTAHEDRON), OCTAHEDRON + 1, atol=1e-6)


def test_a_line_takes_the_smallest_turn():
    turn = Rotation.from_rotvec([0, 0, 2.0])
    line = np.linspace(-1, 2, 12)[:, None] * [0.6, 0.8, 0.0]
    np.testing.assert_allclose(
        procrustes(line, turn.apply(line)).matrix, turn.as_matrix(), atol=1e-12
    )


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_match_finite_differences(model):
    def moved(x, y, w, prior):
        return procrustes(x, y, w, model=model, prior=prior, smoothing=0.01)(OCTAHEDRON)

    check_grads(jax.jit(moved), (*pair(5), 0.3), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


def test_second_derivatives_on_a_cube():
    cube = np.array(np.meshgrid(*[[-1.0, 1.0]] * 3)).reshape(3, 8).T
    matrix = jax.jit(lambda x: procrustes(x, cube).matrix)
    check_grads(matrix, (cube,), order=2, modes=["rev"], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_float32_keeps_map_coordinates_apart(model, float32):
    x = pair(6)[0]
    turn = Rotation.from_rotvec([0.1, 0.2, 0.3])
    fit = procrustes(x + 5e6, turn.apply(x) + 5e6, model=model)
    matrix = fit.affine.matrix if model == "tps" else fit.matrix
    assert matrix.dtype == jnp.float32
    np.testing.assert_allclose(matrix, turn.as_matrix(), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": np.zeros(12)}, "shape"),
        ({"source": np.zeros((0, 3))}, "shape"),
        ({"source": np.zeros((12, 2))}, "2-D but target is 3-D"),
        ({"source": np.zeros((12, 3), complex)}, "real numbers"),
        ({"source": np.zeros((5, 3)), "weights": None}, "5 points and target 12"),
        ({"source": np.full((12, 3), np.nan)}, "NaN or infinity in 12"),
        ({"weights": np.ones(5)}, "shape"),
        ({"weights": -np.ones(12)}, "negative"),
        ({"weights": np.zeros(12)}, "all 0"),
        ({"prior": -1.0}, "prior"),
        ({"model": "projective"}, "model must be"),
    ],
)
def test_wrong_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        procrustes(**dict(zip(("source", "target", "weights"), pair(0), strict=True)) | change)


def test_a_bad_member_alone_is_nan():
    x, y, w = pair(0)
    fits = jax.vmap(lambda w: procrustes(x, y, w))(np.stack([w, 0 * w]))
    np.testing.assert_allclose(fits.matrix[0], procrustes(x, y, w).matrix)
    assert np.isnan(fits.matrix[1]).all()
