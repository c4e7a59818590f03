"""The similarity, affine and spline models of `register`, in the plane."""

import numpy as np
import optax
import pycpd
import pytest

from jaxot import Affine, Similarity, procrustes, register


def outline(n):
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    radii = 1 + 0.3 * np.cos(2 * angles) + 0.25 * np.sin(3 * angles + 1) + 0.1 * np.cos(5 * angles)
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("family", [Similarity, Affine])
def test_linear_models_find_any_pose_and_size(family, seed):
    random = np.random.default_rng(seed)
    x = outline(91) + 0.02 * random.normal(size=(91, 2))
    angle = random.uniform(0, 2 * np.pi)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix *= 10 ** random.uniform(-3, 3)
    if family is Affine:
        matrix = matrix @ (np.eye(2) + random.uniform(-0.35, 0.35, (2, 2)))
    y = random.permutation(np.r_[x[:83], random.uniform(-1, 1, (8, 2))]) @ matrix.T + 4
    result = register(x, y, model=family.__name__.lower())
    assert type(result.transform) is family
    np.testing.assert_allclose(result.transform.matrix, matrix, atol=1e-9 * np.abs(matrix).max())


@pytest.mark.parametrize("model", ["similarity", "affine", "tps"])
def test_strays_and_repeats_do_not_set_the_size(model):
    x = outline(70)
    y = 30 * x @ [[0, 1], [-1, 0]] + 4
    messy_x, messy_y = np.r_[x, x[[5] * 20], [[1e7, 0]]], np.r_[[[0, -1e4]] * 21, y]
    np.testing.assert_allclose(register(messy_x, messy_y, model=model).transform(x), y, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_spline_keeps_a_given_warp_that_fits(seed):
    x = outline(91)
    turned = (x @ [1, 1j]) * np.exp(3j * np.linalg.norm(x, axis=1))
    y = np.c_[turned.real, turned.imag]
    rough = y + 0.005 * np.random.default_rng(seed).normal(size=y.shape)
    result = register(x, y, model="tps", init=procrustes(x, rough, model="tps"))
    errors = np.linalg.norm(result.transform(x) - y, axis=1)
    assert errors.max() < np.linalg.norm(rough - y, axis=1).max() and np.median(errors) < 1e-4


@pytest.mark.parametrize("shift", [15, 30, 45])
def test_a_spline_keeps_a_linear_start_on_clouds_that_overlap_in_part(shift):
    whole = outline(160)
    x, y = whole[:91], whole[shift : shift + 91]
    result = register(x, y, model="tps", init=np.eye(3))
    np.testing.assert_allclose(result.transform(x)[shift:], x[shift:], atol=1e-3)


def test_a_spline_still_bends_from_a_start_at_which_most_points_fit():
    x = outline(91)
    y = x + 0.2 * np.maximum(x[:, :1] - 0.3, 0) ** 2 * [0, 1]
    np.testing.assert_allclose(
        register(x, y, model="tps", init=np.eye(3)).transform(x), y, atol=0.01
    )


def test_a_spline_follows_a_warp_by_gradient():
    x = outline(91)
    y = x + 0.15 * np.sin(1.5 * x[:, ::-1]) + [3, 1]
    shuffled = np.random.default_rng(0).permutation(y)
    result = register(x, shuffled, model="tps", search="local", optimizer=optax.sgd(0.7))
    assert np.linalg.norm(result.transform(x) - y, axis=1).mean() < 1e-3


def test_a_spline_fits_the_fish_at_least_as_well_as_coherent_point_drift(data):
    x, y = (np.loadtxt(data / f"fish/fish_{side}.txt") for side in ("source", "target"))
    shuffled = np.random.default_rng(0).permutation(y)
    moved = register(x, shuffled, model="tps").transform(x)
    drifted = pycpd.DeformableRegistration(X=shuffled, Y=x).register()[0]
    assert np.linalg.norm(moved - y, axis=1).mean() <= np.linalg.norm(drifted - y, axis=1).mean()
