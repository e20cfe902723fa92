"""`sharpen` in depth, on simulated stacks whose PSF comes from an aberrated pupil."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from distributed import LocalCluster
from scipy import fft, ndimage, signal

import napari_subpixel as sp
from napari_subpixel.jobs import resolve as resolving
from napari_subpixel.optics.beads import measured_psf

OPTICS = {
    "wavelength": 520,
    "numerical_aperture": 1.2,
    "refractive_index": 1.33,
    "pixel_size": 100,
    "z_step": 250,
}
TOLD = OPTICS | {"z_axis": 0}


def pupil_psf():
    k = np.hypot(*np.meshgrid(*[fft.fftfreq(96, 100)] * 2))
    rho, axial = k * 520 / 1.17, np.sqrt(np.maximum((1.33 / 520) ** 2 - k**2, 0))
    phases = 2 * np.pi * 250 * np.arange(-12, 13)[:, None, None] * axial + 0.3 * rho**4
    light = np.abs(fft.fftshift(fft.ifft2((rho < 1) * np.exp(1j * phases)), (1, 2))) ** 2
    return light[:, 28:69, 28:69] / light[:, 28:69, 28:69].sum()


@pytest.fixture(scope="module")
def recording():
    rng, inner = np.random.default_rng(0), np.s_[6:-6, 10:-10, 10:-10]
    scene = ndimage.gaussian_filter(1.0 * (rng.random((36, 84, 84)) < 6e-4), (0.8, 1.3, 1.3))
    light = signal.fftconvolve(scene, pupil_psf(), "same")[inner].clip(0)
    return rng.poisson(light * 2000 / light.max()).astype("u2"), scene[inner]


def likeness(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_depth_removes_light_that_planes_leave(recording):
    stack, scene = recording
    deep = likeness(sp.sharpen(stack, 1, **TOLD), scene)
    assert deep > 0.9
    assert deep > likeness(sp.sharpen(stack, 1), scene) + 0.05


def test_a_flickering_lamp_leaves_the_result_alone(recording):
    lamp = np.random.default_rng(1).normal(1, 0.08, (24, 1, 1))
    steady, shaken = (sp.sharpen(recording[0] * each, 1, **TOLD) for each in (1.0, lamp))
    assert likeness(steady, shaken) > 0.98


def test_a_lazy_stack_is_magnified_along_y_and_x_like_one_in_memory(recording):
    lazy = sp.sharpen(da.from_array(recording[0], (5, 30, 30)), 2, **TOLD)
    assert lazy.shape == (24, 128, 128)
    assert likeness(lazy.compute(), sp.sharpen(recording[0], 2, **TOLD)) > 0.999


def test_a_psf_too_wide_for_the_stack_is_warned_of(recording, recwarn):
    sp.sharpen(recording[0], 1, **TOLD)
    assert not [each for each in recwarn if "PSF" in str(each.message)]
    with pytest.warns(UserWarning, match="sharper than its PSF allows"):
        sp.sharpen(recording[0], 1, **TOLD | {"pixel_size": 40})


def test_what_is_missing_is_asked_for(recording):
    with pytest.raises(ValueError, match="z_step"):
        sp.sharpen(recording[0], 1, **TOLD | {"z_step": None})


def test_beads_are_distilled_into_their_psf():
    psf, beads = pupil_psf(), np.zeros((25, 140, 140))
    beads[12, [30, 35, 100], [30, 105, 70]] = 2e6
    found = measured_psf(
        np.random.default_rng(2).poisson(signal.fftconvolve(beads, psf, "same") + 100) * 1.0
    )
    z, y, x = np.array(found.shape) // 2
    assert (
        likeness(found[z - 6 : z + 7, y - 9 : y + 10, x - 9 : x + 10], psf[6:19, 11:30, 11:30])
        > 0.98
    )


def test_the_command_solves_in_depth_and_can_repeat_it(recording, command, tmp_path):
    source, first, second = (tmp_path / f"{name}.ome.tif" for name in "abc")
    tifffile.imwrite(source, recording[0], metadata={"axes": "ZYX"})
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTICS.items()]
    command("sharpen", source, first, "--factor", "1", "--depth", *flags)
    command("sharpen", source, second, "--settings", first)
    assert likeness(tifffile.imread(first), recording[1]) > 0.9
    assert likeness(tifffile.imread(first), tifffile.imread(second)) > 0.9999


def test_bleaching_only_fades_the_result(recording):
    stack, scene = recording
    fade = np.exp(-0.4 * np.linspace(0, 1, len(stack)))[:, None, None]
    assert likeness(sp.sharpen(stack * fade, 1, **TOLD), scene * fade) > 0.9


def test_the_light_is_kept_however_deep_the_psf_is(recording):
    for psf in (pupil_psf(), pupil_psf()[4:-4]):
        result = sp.sharpen(recording[0], 1, z_axis=0, psf=psf)
        assert result.mean() == pytest.approx(recording[0].mean(), rel=0.1)


def test_a_dim_confocal_stack_does_not_turn_into_noise(recording):
    scene, rng = recording[1], np.random.default_rng(4)
    light = signal.fftconvolve(scene, pupil_psf() ** 2, "same").clip(0)
    stack = rng.poisson(5 + light * 60 / light.max())
    assert likeness(sp.sharpen(stack, 1, modality="confocal", **TOLD), scene) > 0.9


def test_blocks_leave_no_seam(monkeypatch):
    rng = np.random.default_rng(3)
    scene = ndimage.gaussian_filter(1.0 * (rng.random((100, 40, 150)) < 1e-3), (0.8, 1.3, 1.3))
    light = signal.fftconvolve(scene, pupil_psf(), "same").clip(0)
    stack = rng.poisson(light * 2000 / light.max())
    whole = sp.sharpen(stack, 1, **TOLD)
    monkeypatch.setattr(resolving, "_DEEPEST", 98)
    blocks = sp.sharpen(stack, 1, tile_size=75, **TOLD)
    assert not np.array_equal(blocks, whole)
    for cut in (np.s_[48:52], np.s_[..., 73:77]):
        assert np.sqrt(np.square(blocks - whole)[cut].mean()) < 0.1 * whole[cut].std()


def test_a_file_with_optics_goes_in_depth_unasked_also_on_a_cluster(recording, command, tmp_path):
    image = xr.DataArray(
        recording[0],
        {"z": 0.25 * np.arange(24), "y": 0.1 * np.arange(64), "x": 0.1 * np.arange(64)},
        ("z", "y", "x"),
        attrs={"numerical_aperture": 1.2, "wavelength": [520], "refractive_index": 1.33}
        | {"modality": "widefield"},
    )
    sp.save_image(image, source := tmp_path / "in.ome.tif")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    with LocalCluster(n_workers=1, **options) as cluster:
        flags = ["--factor", 1, "--scheduler", cluster.scheduler_address]
        assert "in depth, since its optics and step suit" in command(
            "sharpen", source, tmp_path / "out.zarr", *flags
        )
        assert cluster.scheduler.n_tasks
    assert likeness(zarr.open(tmp_path / "out.zarr")["0"][:], recording[1]) > 0.9
    flat = command("sharpen", source, tmp_path / "flat.zarr", "--no-depth")
    assert "plane by plane, as asked" in flat
