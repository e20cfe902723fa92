"""Solid specimens, wrong labels and measured PSFs in depth.

The stacks are simulated unless named real. Their PSFs come from a pupil, and share no code with
the product's.
"""

import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import fft, ndimage, signal
from test_depth import likeness

import napari_subpixel as sp
from napari_subpixel.io.images.reading import open_images
from napari_subpixel.optics.microscope import Microscope

OPTICS = {
    "wavelength": 460,
    "numerical_aperture": 1.2,
    "refractive_index": 1.33,
    "pixel_size": 200,
    "z_step": 300,
}
SHAPE = (28, 56, 56)


def pupil_psf(aperture=1.2, aberration=0.0, planes=27):
    """Return a widefield PSF of 111 × 111 pixels, each the sum of 3 × 3 samples."""
    k = np.hypot(*np.ix_(*[fft.fftfreq(3 * 161, 200 / 3)] * 2))
    rho, axial = k * 460 / aperture, np.sqrt(np.maximum((1.33 / 460) ** 2 - k**2, 0))
    light = []
    for depth in 300 * np.arange(-planes, planes + 1):
        phase = 2 * np.pi * depth * axial + 6 * aberration * (rho**4 - rho**2)
        plane = np.abs(fft.fftshift(fft.ifft2(((rho < 1) * np.exp(1j * phase)).astype("c8")))) ** 2
        light.append((plane / plane.sum()).reshape(161, 3, 161, 3).sum((1, 3))[25:-25, 25:-25])
    return np.array(light)


def nucleus(shape=SHAPE, x=None):
    z, y, across = np.indices(shape) - (np.array(shape)[:, None, None, None] - 1) / 2
    across = across if x is None else np.indices(shape)[2] - x
    return ndimage.gaussian_filter(
        1.0 * ((z / 5) ** 2 + (y / 13) ** 2 + (across / 16) ** 2 < 1), 0.7
    )


def recorded(scene, psf, photons=2000):
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    return np.random.default_rng(0).poisson(20 + photons * light / light.max()).astype("u2")


@pytest.fixture(scope="module")
def psf():
    return pupil_psf()


@pytest.mark.parametrize("aberration", [0, 0.8])
def test_the_computed_psf_is_the_pupils(aberration):
    ours = Microscope(460, 1.2, 1.33, 200, 300, aberration=aberration).psf(12, 55)
    theirs = pupil_psf(aberration=aberration, planes=12)
    assert np.abs(ours - theirs).max() < 0.03 * theirs.max()
    np.testing.assert_allclose(ours.sum((1, 2)), theirs.sum((1, 2)), atol=0.03)


def test_a_wide_pinhole_lets_more_through_and_a_mismatched_specimen_spreads_the_focus():
    def along_z(**optics):
        light = Microscope(520, 1.4, 1.52, 80, 200, **optics).psf(10, 30)
        return light.sum() / light.sum((1, 2)).max(), light.max()

    assert along_z(pinhole=0.5)[0] < along_z(pinhole=1)[0] < 0.7 * along_z(pinhole=4)[0]
    assert along_z(specimen_index=1.33, depth=8000)[1] < 0.7 * along_z()[1]


def test_a_solid_body_stays_solid_and_gets_no_ghosts(psf):
    scene = nucleus()
    report = sp.sharpen_with_report(recorded(scene, psf), 1, z_axis=0, **OPTICS)
    light = report.image - np.median(report.image)
    assert "solid bodies" in report.found[0]
    assert "nm along z" in report.found[0]
    assert likeness(light, scene) > 0.97
    assert light[scene > 0.99].std() < 0.12 * light[scene > 0.99].mean()
    assert light[:5].max() < 0.05 * light.max() > light[-5:].max()


def test_a_body_on_the_border_gets_no_bright_rim(psf):
    scene = nucleus((28, 56, 80), x=26)
    result = sp.sharpen(recorded(scene, psf)[..., 24:], 1, z_axis=0, **OPTICS)
    middle = result[12:16, 24:32].mean((0, 1))
    assert middle[:3].max() == pytest.approx(middle[6:12].mean(), rel=0.12)


def test_the_aperture_and_the_aberration_are_taken_from_the_stack(psf):
    scene = nucleus() * np.exp(
        4 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=SHAPE), 1.5)
    )
    stack = recorded(scene, pupil_psf(1.05, 0.8), 4000)
    report = sp.sharpen_with_report(stack, 1, z_axis=0, **OPTICS)
    aperture = float(report.found[0].split("NA ")[1].split()[0])
    assert aperture == pytest.approx(1.05, abs=0.04)
    assert float(report.found[0].split("aberration ")[1].split()[0]) == pytest.approx(0.8, abs=0.35)
    as_labelled = sp.sharpen(stack, 1, z_axis=0, psf=psf)
    assert likeness(report.image, scene) > likeness(as_labelled, scene) + 0.02


def test_blocks_allow_for_each_others_haze(psf):
    scene = nucleus((28, 56, 150), x=40) + nucleus((28, 56, 150), x=100)
    stack = recorded(scene, psf)
    whole, blocks = (sp.sharpen(stack, 1, z_axis=0, tile_size=n, **OPTICS) for n in (150, 50))
    assert 0 < (blocks - whole).std() < 0.02 * whole.std()


Z, Y, X = np.indices((15, 15, 15)) - 7
LEANING = np.exp(-(Z**2) / 8 - Y**2 / 3 - (X - Z) ** 2 / 3)
UPRIGHT = np.exp(-(Z**2) / 6 - (Y**2 + X**2) / 5)
SPOTS = ndimage.gaussian_filter(1.0 * (np.random.default_rng(2).random((20, 44, 44)) < 2e-3), 0.8)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_leaning_psf_is_used_as_it_is(factor):
    stack = recorded(SPOTS, LEANING)
    result, mirrored = (
        sp.sharpen(stack, factor, z_axis=0, psf=each)
        .reshape(20, 44, factor, 44, factor)
        .mean((2, 4))
        for each in (LEANING, LEANING + LEANING[..., ::-1])
    )
    assert likeness(result, SPOTS) > 0.88
    assert likeness(result, SPOTS) > likeness(mirrored, SPOTS) + 0.1


def test_a_psf_with_its_centre_at_the_corner_is_the_same_psf():
    stack = recorded(SPOTS, UPRIGHT)
    centred, wrapped = (
        sp.sharpen(stack, 1, z_axis=0, psf=p) for p in (UPRIGHT, fft.ifftshift(UPRIGHT))
    )
    np.testing.assert_array_equal(centred, wrapped)


def test_a_psf_with_other_voxels_is_resampled():
    z, y, x = np.indices((29, 29, 29)) / 2 - 7
    coords = {"z": 0.125 * np.arange(29), "y": 0.05 * np.arange(29), "x": 0.05 * np.arange(29)}
    finer = xr.DataArray(np.exp(-(z**2) / 6 - (y**2 + x**2) / 5), coords, ("z", "y", "x"))
    stack, voxels = recorded(SPOTS, UPRIGHT), {"z_axis": 0, "pixel_size": 100, "z_step": 250}
    own, resampled = (sp.sharpen(stack, 1, psf=each, **voxels) for each in (UPRIGHT, finer))
    assert likeness(own, resampled) > 0.99


def test_each_channel_gets_its_psf_and_the_result_keeps_them(command, refusal, tmp_path):
    source, a, b, first, again = (tmp_path / f"{name}.ome.tif" for name in "sab12")
    stack = np.stack([recorded(SPOTS, LEANING), recorded(SPOTS, UPRIGHT)])
    tifffile.imwrite(source, stack, metadata={"axes": "CZYX"})
    tifffile.imwrite(a, LEANING.astype("f4"), metadata={"axes": "ZYX"})
    tifffile.imwrite(b, UPRIGHT[1:-1].astype("f4"), metadata={"axes": "ZYX"})
    assert "3 values for 2" in refusal("sharpen", source, first, *["--psf", a] * 3)
    command("sharpen", source, first, "--factor", 1, "--psf", a, "--psf", b)
    assert min(likeness(channel, SPOTS) for channel in tifffile.imread(first)) > 0.88
    a.unlink()
    command("sharpen", source, again, "--settings", first)
    np.testing.assert_array_equal(tifffile.imread(again), tifffile.imread(first))
    assert all(2 <= each < 6 for each in open_images(again)[0].provenance["axial_resolutions"])


def test_a_psf_that_does_not_fit_is_warned_of():
    with pytest.warns(UserWarning, match="PSF does not fit|sharper than its PSF"):
        sp.sharpen(recorded(SPOTS, LEANING, 20_000), 1, z_axis=0, psf=LEANING[..., ::-1])


@pytest.mark.parametrize(
    ("step", "attrs", "reason"),
    [
        (3.0, {}, "its step of 3000 nm is over"),
        (0.3, {"modality": None}, "the file does not give the kind of microscope"),
        (0.3, {"numerical_aperture": None}, "the file does not give the numerical aperture"),
    ],
)
def test_the_line_says_why_planes_are_solved_apart(step, attrs, reason):
    stack = recorded(SPOTS, UPRIGHT)[:6]
    coords = {"z": step * np.arange(6), "y": 0.1 * np.arange(44), "x": 0.1 * np.arange(44)}
    optics = {"numerical_aperture": 1.2, "wavelength": 520, "refractive_index": 1.33}
    said = {k: v for k, v in (optics | {"modality": "widefield"} | attrs).items() if v}
    image = xr.DataArray(stack, coords, ("z", "y", "x"), attrs=said)
    assert f"plane by plane, since {reason}" in sp.sharpen_with_report(image, 1).found[0]
    assert "since no axis is known to be z" in sp.sharpen_with_report(stack, 1).found[0]


def test_a_real_nucleus_comes_close_to_its_confocal_stack(public_data):
    widefield, confocal = (
        tifffile.imread(public_data / f"volumes/nucleus_{kind}.tif").astype("f4")
        for kind in ("widefield", "confocal")
    )
    voxels = {"pixel_size": 511.9, "z_step": 499.4, "wavelength": 455}
    result = sp.sharpen(widefield, 1, z_axis=0, **OPTICS | voxels)
    details = (
        (s - ndimage.gaussian_filter(s, 8))[3:-3, 12:-12, 12:-12] for s in (result, confocal)
    )
    assert likeness(*details) > 0.9
