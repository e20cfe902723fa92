from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_subpixel._kernels.smoothing import smoothed
from napari_subpixel.restoration import curvature
from napari_subpixel.restoration.differences import adjoint_of_target, advance, gradient_of
from napari_subpixel.restoration.priors import PRIORS, TVTV, Hessian, WeightedTV
from napari_subpixel.restoration.solvers.potts import line_table, solve_lines
from napari_subpixel.restoration.solvers.regions import fuse_regions


def one_pixel_prior(name, isotropic, rng):
    prior = PRIORS[name](isotropic, False, 0.1)
    if isinstance(prior, TVTV):
        prior.guide_gradient, prior.beta = rng.normal(size=(2, 1, 1, 1)), rng.uniform(0, 2)
    if isinstance(prior, WeightedTV):
        prior.local = np.reshape([0.2, 3, np.cos(1), np.sin(1)], (4, 1, 1))
    if isinstance(prior, Hessian):
        prior.local = np.reshape([0.2, 3, 1.1, np.cos(1), np.sin(1)], (5, 1, 1, 1))
    return prior


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("name", PRIORS)
def test_proximal_map_beats_brute_force(rng, name, isotropic):
    for step in (0.05, 0.3, 0.6, 2):
        prior = one_pixel_prior(name, isotropic, rng)
        point = rng.normal(size=(prior.order + 1, 1, 1, 1))
        found = np.empty_like(point)
        prior.prox(point, step, found)

        def cost(t, prior=prior, point=point, step=step):
            return step * prior.value(t) + ((t - point) ** 2).sum() / 2

        values = np.arange(-15, 16, 2 * prior.order - 1) / 6
        grid = np.reshape(list(product(values, repeat=len(point))), (-1, *point.shape))
        nearby = found + 1e-3 * rng.normal(size=(30, *point.shape))
        assert cost(found) <= min(map(cost, [*grid, *nearby, point])) + 1e-9


def test_coupled_channels_shrink_by_their_joint_length(rng):
    point, out = rng.normal(size=(2, 2, 3, 4, 5))
    PRIORS["tv"](True, True).prox(point, 2.0, out)
    length = np.sqrt((point**2).sum((0, 1)))
    np.testing.assert_allclose(out, point * np.maximum(1 - 2 / length, 0))


@pytest.mark.parametrize("periodic", [False, True])
def test_fused_passes_equal_plain_numpy(rng, periodic):
    x, other, third = rng.normal(size=(3, 2, 5, 7))
    point, split, out = gradient_of(other, periodic), gradient_of(third, periodic), np.empty_like(x)
    adjoint_of_target(point, split, 0.9, out, 0, 5)
    assert (out * x).sum() == pytest.approx(
        ((split - 0.9 * (point - split)) * gradient_of(x, periodic)).sum()
    )
    expected = split + 0.9 * (point - split) + 1.8 * (gradient_of(x, periodic) - split)
    advance(x, point, split, 1.8, 0.9, periodic, 0, 5)
    np.testing.assert_allclose(point, expected)


@pytest.mark.parametrize("shape", [(2, 5, 7), (1, 1, 4), (1, 6, 1)])
@pytest.mark.parametrize("periodic", [False, True])
def test_curvature_equals_plain_numpy_and_has_its_adjoint(rng, periodic, shape):
    x, mode = rng.normal(size=shape).astype("f4"), "wrap" if periodic else "reflect"
    along = [ndimage.correlate1d(x, [1, -2, 1], axis, mode=mode) for axis in (1, 2)]
    twist = 2**0.5 * gradient_of(gradient_of(x, periodic)[0], periodic)[1]
    found = curvature.curvature_of(x, periodic)
    np.testing.assert_allclose(found, [*along, twist], atol=1e-5)
    (point, split), out = rng.normal(size=(2, 3, *shape)).astype("f4"), np.empty_like(x)
    curvature.adjoint_of_target(point, split, periodic, out, 0, shape[1])
    assert (out * x).sum() == pytest.approx(((2 * split - point) * found).sum(), abs=1e-3)


@pytest.mark.parametrize("shape", [(4, 5, 7), (3, 1, 4), (2, 6, 1)])
def test_curvature_in_depth_has_its_adjoint(rng, shape):
    x, closeness = rng.normal(size=shape).astype("f4"), np.float32(0.4)
    (found, zero), out = np.zeros((2, 6, *shape), "f4"), np.zeros_like(x)
    curvature.advance_in_depth(x, found, zero, np.float32(1), closeness, 0, shape[0])
    expected = 0.4**2 * ndimage.correlate1d(x, [1, -2, 1], 0, mode="wrap")
    np.testing.assert_allclose(found[3], expected, atol=1e-5)
    point, split = rng.normal(size=(2, 6, *shape)).astype("f4")
    curvature.adjoint_in_depth(point, split, closeness, out, 0, shape[0])
    assert (out * x).sum() == pytest.approx(((2 * split - point) * found).sum(), abs=1e-3)


@pytest.mark.parametrize("shape", [(2, 30, 41), (3, 2)])
def test_smoothing_equals_scipys(rng, shape):
    x = rng.normal(size=shape)
    expected = ndimage.gaussian_filter(x, 2, truncate=3, axes=(-2, -1))
    np.testing.assert_allclose(smoothed(x, 2), expected, atol=1e-6)


def potts(images, direction, jump):
    flat = images.reshape(len(images), -1).copy()
    target, (lines, stride) = np.zeros_like(flat), line_table(images.shape[1:], direction)
    solve_lines(flat, np.zeros_like(flat), target, lines, stride, jump, 0.0, 1.0, 0, len(lines))
    return target.reshape(images.shape)


def potts_cost(u, y, jump):
    return ((u - y) ** 2).sum() + jump * np.diff(u).any(0).sum()


def squared_error(segment):
    return segment.var(1).sum() * segment.shape[1]


@given(st.integers(1, 9), st.integers(1, 3), st.floats(0.01, 5), st.integers(0, 99))
def test_line_solver_equals_brute_force(length, planes, jump, seed):
    y = np.random.default_rng(seed).normal(size=(planes, length))
    least = min(
        jump * sum(cuts) + sum(map(squared_error, np.split(y, np.flatnonzero(cuts) + 1, 1)))
        for cuts in product((0, 1), repeat=length - 1)
    )
    assert potts_cost(potts(y[:, None], (0, 1), jump)[:, 0], y, jump) == pytest.approx(least)


@pytest.mark.parametrize("jump", [0.05, 1, 20])
@pytest.mark.parametrize("planes", [1, 2])
def test_keeping_few_old_starts_loses_little_on_long_lines(rng, jump, planes):
    y = rng.normal(size=(planes, 9)).repeat(rng.integers(3, 40, 9), 1)
    y += rng.normal(0, 0.2, y.shape)
    least = [-jump]
    for end in range(1, y.shape[1] + 1):
        least.append(min(least[k] + jump + squared_error(y[:, k:end]) for k in range(end)))
    assert -1e-9 < potts_cost(potts(y[:, None], (0, 1), jump)[:, 0], y, jump) / least[-1] - 1 < 0.01


def test_every_direction_solves_its_own_lines(rng):
    image = rng.normal(size=(1, 37, 45))
    np.testing.assert_allclose(
        potts(image, (1, 0), 1.0)[0].T, potts(image.swapaxes(1, 2), (0, 1), 1.0)[0]
    )
    for direction, flip in (((1, 1), 1), ((1, -1), -1)):
        solved = potts(image, direction, 1.0)[0, :, ::flip]
        for k in range(-36, 45):
            line = image[0, :, ::flip].diagonal(k)[None, None]
            np.testing.assert_allclose(solved.diagonal(k), potts(line, (0, 1), 1.0)[0, 0])


def test_one_doubtful_pixel_does_not_join_two_regions(rng):
    image = np.repeat([0.0, 1.0], 10) + rng.normal(0, 1e-3, (1, 20, 20))
    image[0, 5, 10] = 0.5
    labels = fuse_regions(image, 0.01)
    assert (labels[:, :10] == labels[0, 0]).all()
    assert labels[0, 0] != labels[0, -1] == labels[-1, -1]
