import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import napari_subpixel as sp
from napari_subpixel._kernels import using_cores
from napari_subpixel._kernels.cosine import cosine_transform, hartley_transform
from napari_subpixel.optics.acquisition import Acquisition
from napari_subpixel.optics.psf import sigma_from_mtf
from napari_subpixel.optics.sampling import SAMPLINGS
from napari_subpixel.optics.solve import solve_for
from napari_subpixel.optics.volume import Volume
from napari_subpixel.optics.volume_solve import solve_in_depth


@given(st.integers(1, 140), st.integers(1, 140), st.booleans(), st.sampled_from(["f4", "f8"]))
def test_cosine_transform_is_scipys(rows, columns, inverse, dtype):
    plane = np.random.default_rng(0).normal(size=(rows, columns))
    expected = (fft.idctn if inverse else fft.dctn)(plane, norm="ortho")
    found = cosine_transform(plane.astype(dtype), inverse=inverse)
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)


def test_cosine_transform_on_several_threads(rng):
    plane = rng.normal(size=(700, 910))
    with using_cores(3):
        np.testing.assert_allclose(
            cosine_transform(plane.copy()), fft.dctn(plane, norm="ortho"), atol=1e-12
        )


@pytest.mark.parametrize("shape", [(1, 4, 5), (12, 3, 17), (35, 16, 16), (3, 1, 1), (509, 2, 3)])
def test_transforms_of_a_stack_are_scipys(rng, shape):
    stack = rng.normal(size=shape)
    spectrum = fft.fft(stack, axis=0, norm="ortho")
    found = hartley_transform(stack.copy())
    np.testing.assert_allclose(found, spectrum.real - spectrum.imag, atol=1e-12)
    expected = fft.dctn(stack, axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(cosine_transform(stack.copy()), expected, atol=1e-12)


def dense_operator(acquisition, shape, periodic):
    """Return A, built tap by tap."""
    factor, taps = acquisition.factor, acquisition.taps
    index = np.arange(np.prod(shape) * factor**2).reshape(np.multiply(shape, factor))
    margins = [((n - factor) // 2,) * 2 for n in taps.shape]
    index = np.pad(index, margins, "wrap" if periodic else "symmetric")
    matrix = np.zeros((np.prod(shape), index.max() + 1))
    for row, (i, j) in enumerate(np.ndindex(shape)):
        window = index[i * factor :, j * factor :][: taps.shape[0], : taps.shape[1]]
        np.add.at(matrix[row], window, taps)
    return matrix


def dense_differences(shape, periodic):
    steps = [np.roll(np.eye(n), 1, 1) - np.eye(n) for n in shape]
    for step in steps:
        step[-1] *= periodic
    return np.vstack([np.kron(steps[0], np.eye(shape[1])), np.kron(np.eye(shape[0]), steps[1])])


LOPSIDED = ((0.0, 0.1, 0.0), (0.3, 1.0, 0.1), (0.2, 0.4, 0.0))


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("psf", [None, LOPSIDED])
@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize(("factor", "shape"), [(1, (6, 5)), (2, (5, 4)), (3, (4, 3)), (4, (1, 5))])
def test_solve_equals_a_dense_one(rng, factor, shape, sampling, psf, gradient):
    acquisition = Acquisition(factor, sampling, 0.4, psf)
    solve = solve_for(acquisition, shape, np.dtype(float), gradient)
    a = dense_operator(acquisition, shape, solve.periodic)
    d = dense_differences(solve.fine_shape, solve.periodic) if gradient else np.eye(a.shape[1])
    b, v, slack = rng.normal(size=shape), rng.normal(size=len(d)), 0.03
    expected = np.linalg.solve(a.T @ a / slack + d.T @ d, a.T @ b.ravel() / slack + d.T @ v)
    found = solve((d.T @ v).reshape(solve.fine_shape), solve.transform(b.copy()), slack)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-9)


@pytest.mark.parametrize(("factor", "depth"), [(1, 5), (1, 6), (2, 5), (2, 6)])
def test_the_solve_through_a_stack_leaves_no_gradient(rng, factor, depth):
    """The PSF is lopsided along z, as an aberrated one is."""
    psf = np.einsum("z,y,x->zyx", [0.1, 0.5, 0.4], [0.2, 0.6, 0.2], [0.3, 0.4, 0.3])
    shape, fine, slack, ridge = (depth, 4, 3), (depth, 4 * factor, 3 * factor), 0.03, 0.2

    def record(x):
        band = fft.dctn(x, axes=(1, 2), norm="ortho")[:, : shape[1], : shape[2]]
        coarse = fft.idctn(band, axes=(1, 2), norm="ortho") / factor
        wrapped = np.pad(coarse, [(1, 1), (0, 0), (0, 0)], "wrap")
        return ndimage.convolve(wrapped, psf, mode="reflect")[1:-1]

    def laplacian(x):
        deep = ndimage.correlate1d(x, [-1, 2, -1], 0, mode="wrap") / (1.5 * factor) ** 2
        return deep + sum(ndimage.correlate1d(x, [-1, 2, -1], axis) for axis in (1, 2))

    a = np.stack([record(unit.reshape(fine)).ravel() for unit in np.eye(np.prod(fine))], 1)
    adjoint, b = rng.normal(size=fine), rng.normal(size=shape)
    x = adjoint.astype("f4")
    solve = solve_in_depth(Volume(psf, 1.5, factor), shape, 2, ridge)
    np.testing.assert_allclose(solve.fit(x, b.astype("f4"), slack), record(x), atol=1e-5)
    pull = (a.T @ (record(x) - b).ravel()).reshape(fine) / slack
    np.testing.assert_allclose(pull + laplacian(laplacian(x)) + ridge * x, adjoint, atol=1e-3)


@pytest.mark.parametrize(("factor", "shape"), [(1, (6, 4, 6)), (1, (5, 5, 3)), (2, (5, 5, 3))])
def test_the_solve_with_a_leaning_psf_leaves_no_gradient(rng, factor, shape):
    psf = rng.random((3, 3, 3))
    psf /= psf.sum()
    fine, slack, ridge = (shape[0], shape[1] * factor, shape[2] * factor), 0.03, 0.2

    def record(x):
        for axis in (1, 2):
            # Each pixel samples the band-limited image at its own centre.
            n, m = shape[axis], fine[axis]
            apart = (np.arange(n)[:, None] + 0.5) / n - (np.arange(m) + 0.5) / m
            waves = np.cos(2 * np.pi * apart[..., None] * fft.fftfreq(n, 1 / n)).sum(2) / m
            x = np.moveaxis(np.tensordot(waves, x, (1, axis)), 0, axis)
        return ndimage.convolve(x, psf, mode="wrap")

    def laplacian(x):
        second = (ndimage.correlate1d(x, [-1, 2, -1], axis, mode="wrap") for axis in range(3))
        return np.tensordot([(1.5 * factor) ** -2, 1, 1], list(second), 1)

    a = np.stack([record(unit.reshape(fine)).ravel() for unit in np.eye(np.prod(fine))], 1)
    adjoint, b = rng.normal(size=fine), rng.normal(size=shape)
    x = adjoint.astype("f4")
    solve = solve_in_depth(Volume(psf, 1.5, factor), shape, 1, ridge)
    np.testing.assert_allclose(solve.fit(x, b.astype("f4"), slack), record(x), atol=1e-5)
    pull = (a.T @ (record(x) - b).ravel()).reshape(fine) / slack
    np.testing.assert_allclose(pull + laplacian(x) + ridge * x, adjoint, atol=1e-3)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_forward_model_equals_its_matrix(rng, sampling):
    fine = rng.normal(size=(12, 15))
    matrix = dense_operator(Acquisition(3, sampling, 0.7), (4, 5), periodic=False)
    found = sp.simulate_acquisition(fine, 3, psf_sigma=0.7, sampling=sampling)
    np.testing.assert_allclose(found.ravel(), matrix @ fine.ravel(), atol=1e-12)


def test_forward_model_is_a_convolution_and_then_a_mean(rng):
    fine = rng.normal(size=(21, 16))
    blurred = ndimage.convolve(fine[:20], np.divide(LOPSIDED, np.sum(LOPSIDED)), mode="reflect")
    found = sp.simulate_acquisition(fine, 2, psf=LOPSIDED)
    np.testing.assert_allclose(
        found[:-1], blurred.reshape(10, 2, 8, 2).mean((1, 3))[:-1], atol=1e-12
    )


def test_noise_has_its_size_and_repeats():
    first, second = (
        sp.simulate_acquisition(np.ones((200, 200)), noise_sigma=3, seed=4) for _ in "ab"
    )
    np.testing.assert_array_equal(first, second)
    assert first.std() == pytest.approx(3, rel=0.03)


def test_mtf_gives_that_contrast_at_nyquist():
    wave = np.tile(np.sin(np.pi * (np.arange(320) + 0.5) / 8), (8, 1))
    seen = sp.simulate_acquisition(wave, 8, psf_sigma=sigma_from_mtf(0.3))
    assert np.abs(seen[0, 10:30]) == pytest.approx(0.3, rel=0.01)


def test_a_bead_imaged_by_the_camera_stands_for_its_blur(photo):
    bead = sp.simulate_acquisition(np.pad([[1.0]], 22), 3, psf_sigma=0.9)
    measured = sp.simulate_acquisition(photo, 3, psf=bead, psf_grid="input")
    np.testing.assert_allclose(
        measured, sp.simulate_acquisition(photo, 3, psf_sigma=0.9), atol=2e-3
    )
