"""`sharpen` on real pictures, recorded by a simulated microscope that it is not built around.

The simulated optics have an Airy spot, and the camera has photon noise, a gain and an offset.
"""

import json

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import fft, ndimage
from skimage import data, restoration

import napari_subpixel as sp
from napari_subpixel.io.images.reading import open_images


def fibres(size=160, seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros((size, size))
    for _ in range(size // 5):
        heading = np.cumsum(rng.normal(0, 0.02, 900)) + rng.uniform(0, 7)
        path = rng.uniform(0, size, (2, 1)) + np.cumsum([np.sin(heading), np.cos(heading)], 1) / 5
        scene += rng.uniform(1, 3) * np.histogram2d(*path, size, [(0, size)] * 2)[0]
    return ndimage.gaussian_filter(scene, 0.8)


def through_a_lens(scene, cutoff=0.22):
    rho = np.minimum(np.hypot(*np.ix_(*(np.arange(n) / 2 / n for n in scene.shape))) / cutoff, 1)
    return fft.idctn(fft.dctn(scene) * (np.arccos(rho) - rho * np.sqrt(1 - rho**2)) * 2 / np.pi)


def recorded(scene, photons, gain=2, offset=100, seed=0):
    rng, light = np.random.default_rng(seed), through_a_lens(scene).clip(0)
    counts = gain * rng.poisson(light * photons / light.mean())
    return np.rint(counts + rng.normal(offset, offset / 50, scene.shape)).astype("u2")


def explained(image, truth):
    return -10 * np.log10(1 - np.corrcoef(image.ravel(), truth.ravel())[0, 1] ** 2)


SCENE = fibres()
WIDEFIELD = recorded(SCENE, 150)


@pytest.mark.parametrize(("photons", "gain", "offset", "lead"), [(150, 2, 100, -0.3), (3, 1, 0, 0)])
def test_fibres_match_richardson_lucy_that_knows_the_truth(photons, gain, offset, lead):
    image = recorded(SCENE, photons, gain, offset)
    report = sp.sharpen_with_report(image, 1)
    spot = np.outer(*[np.exp(-0.5 * (np.arange(-8, 9) / 1.9) ** 2)] * 2)
    light = np.pad((image - float(offset)).clip(0), 16, "symmetric")
    peers = (restoration.richardson_lucy(light, spot, n, clip=False) for n in (3, 10, 30, 100))
    best = max(explained(each[16:-16, 16:-16], SCENE) for each in peers)
    assert explained(report.image, SCENE) > best + lead
    assert "fibres and spots" in report.found[0]
    assert report.models[0]["noise_gain"] == pytest.approx(gain, rel=0.3)
    assert report.image.min() >= 0
    assert (report.image - offset).mean() == pytest.approx(image.mean() - offset, rel=0.01)


def test_noise_that_resampling_made_smooth_is_not_taken_for_detail():
    moved = ndimage.shift(recorded(SCENE, 20).astype("f4"), 0.5, order=1, mode="reflect")
    report = sp.sharpen_with_report(moved, 1)
    truth = ndimage.shift(SCENE, 0.5, mode="reflect")
    assert "correlated noise" in report.found[0]
    assert explained(report.image, truth) > explained(moved, truth) + 1.5


@pytest.mark.parametrize("name", ["camera", "text", "brick", "coins", "moon"])
def test_a_sharp_image_is_not_harmed(name):
    truth = getattr(data, name)()[:160, 100:260].astype(float)
    truth = truth[1:-1, 1:-1] if name == "moon" else truth  # Its pixels come in equal pairs.
    coarse = truth.reshape(len(truth) // 2, 2, -1, 2).mean((1, 3))
    assert sp.compare(sp.sharpen(coarse), truth, coarse=coarse)["gain_over_bicubic"] > -0.5


def test_flat_shapes_get_a_prior_for_edges(rng):
    truth = data.binary_blobs(200, 0.15, rng=1).astype(float)
    coarse = ndimage.gaussian_filter(truth, 1.6).reshape(100, 2, 100, 2).mean((1, 3))
    coarse += rng.normal(0, 0.01, coarse.shape)
    report = sp.sharpen_with_report(coarse)
    assert "edges" in report.found[0]
    assert sp.compare(report.image, truth, coarse=coarse)["gain_over_bicubic"] > 3


@pytest.mark.parametrize("kind", ["photons", "few photons", "signed"])
def test_pure_noise_comes_back_flat(rng, kind):
    noise = {
        "photons": rng.poisson(400, (100, 120)),
        "few photons": rng.poisson(0.5, (100, 120)),
        "signed": rng.normal(size=(100, 120)),
    }[kind]
    report = sp.sharpen_with_report(noise)
    assert report.image.std() < 0.2 * noise.std()
    assert report.found[0].startswith("Nothing stands out")


@pytest.mark.parametrize("fault", ["hot", "dead", "saturated", "fill", "missing"])
def test_bad_pixels_change_nothing_far_away(fault):
    spoiled, (y, x) = WIDEFIELD.astype("f4"), np.indices(WIDEFIELD.shape)
    if fault == "saturated":
        spoiled = np.minimum(spoiled + 4e4 * np.exp(-((y - 30) ** 2 + (x - 30) ** 2) / 20), 4095)
    elif fault in ("hot", "dead"):
        spoiled[30, 30:32] = 60_000 * (fault == "hot")
    else:
        spoiled[:, :35] = 0 if fault == "fill" else np.nan
    clean, result = sp.sharpen(WIDEFIELD, 1), sp.sharpen(spoiled, 1)
    change = (result - clean) / clean.std()
    assert change[:, 60:].std() < 0.06
    if fault == "hot":
        assert np.abs(change[25:35, 25:35]).max() < 0.5
    elif fault == "saturated":
        assert result[30, 30] > 1.3 * 4095
    elif fault != "dead":
        np.testing.assert_array_equal(result[:, :35], spoiled[:, :35])
        assert change[:, 38:44].std() < 0.15


def test_a_series_keeps_one_model():
    series = sp.sharpen(np.stack([WIDEFIELD, recorded(SCENE, 15), WIDEFIELD]))
    np.testing.assert_array_equal(series[0], series[2])
    assert (series[1].mean() - 100) / (series[0].mean() - 100) == pytest.approx(0.1, rel=0.03)


def test_dask_in_tiles_equals_the_whole():
    whole, lazy = sp.sharpen(WIDEFIELD), sp.sharpen(da.from_array(WIDEFIELD, 50), tile_size=40)
    assert lazy.npartitions == 16
    assert np.abs(lazy.compute() - whole).max() < 0.02 * whole.std()


def test_super_resolve_can_be_told_what_sharpen_found():
    report = sp.sharpen_with_report(WIDEFIELD)
    np.testing.assert_array_equal(sp.super_resolve(WIDEFIELD, **report.models[0]), report.image)


def test_strength_orders_the_results():
    results = [sp.sharpen(WIDEFIELD, 1, strength=each) for each in (0.25, 1, 4)]
    assert np.all(np.diff([np.abs(np.diff(each, 2)).mean() for each in results]) > 0)


def test_the_optics_bound_the_blur():
    optics = {"wavelength": 520, "numerical_aperture": 1.2}
    line = sp.sharpen_with_report(WIDEFIELD, pixel_size=48, **optics).found[0]
    assert 200 <= float(line.split("blur ")[1].split()[0]) <= 270
    assert " nm FWHM" in line
    bounded = sp.sharpen_with_report(WIDEFIELD, pixel_size=400, **optics)
    assert bounded.models[0]["psf_sigma"] == pytest.approx(2.5 * 0.21 * 520 / 1.2 / 400)
    with pytest.warns(UserWarning, match="sharper than its optics allow"):
        sp.sharpen(WIDEFIELD, pixel_size=12, **optics)


def test_a_bead_is_centred_and_freed_of_its_background():
    point = np.zeros((40, 40))
    point[22, 17] = 1e6
    result = sp.sharpen(WIDEFIELD, 1, psf=100 + through_a_lens(point))
    assert explained(result, SCENE) > explained(sp.sharpen(WIDEFIELD, 1), SCENE) - 0.3


def test_a_wrong_blur_is_warned_of():
    with pytest.warns(UserWarning, match="does not fit"):
        sp.sharpen(data.camera()[100:228, 200:328], psf_sigma=3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strength": 0}, "strength must be"),
        ({"wavelength": 0.52}, "in nm"),
        ({"pixel_size": 0.1}, "looks like µm"),
        ({"wavelength": 520}, "numerical_aperture and pixel_size too"),
        ({"mtf": 0.3, "psf_sigma": 1}, "give one of them"),
        ({"mtf": (0.3, 0.2)}, "2 values for 1 channel"),
        ({"psf": np.ones((9, 9))}, "no bead"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        sp.sharpen(WIDEFIELD, **options)


@pytest.mark.filterwarnings("ignore:.*does not fit")
@settings(max_examples=25)
@given(
    arrays(
        st.sampled_from(["u1", "i2", "f4", "?"]),
        array_shapes(min_dims=2, max_dims=3, max_side=24),
    )
)
def test_any_array_gives_a_finite_result(image):
    image = np.clip(image, -1e30, 1e30) if image.dtype.kind == "f" else image
    result = sp.sharpen(image)
    np.testing.assert_array_equal(
        np.isfinite(result), np.isfinite(image).repeat(2, -1).repeat(2, -2)
    )


@pytest.mark.filterwarnings("ignore:.*does not fit")
@pytest.mark.parametrize("values", [(1, 6.5e12), (1, 1e-45), (-1, 4e24), (-4e7, 1e-45)])
def test_two_pixels_may_lie_any_distance_apart(values):
    image = np.zeros((16, 16), "f4")
    image[0, 0], image[2, 1] = values
    assert np.isfinite(sp.sharpen(image)).all()


def test_one_speck_in_a_blank_stack_stays_finite():
    stack = np.zeros((6, 9, 15), "f4")
    stack[:, 0, 0], stack[0, 0, 0] = 1, 1e30
    assert np.isfinite(sp.sharpen(stack)).all()


def test_the_command_reads_the_optics_and_its_result_replays(command, tmp_path):
    stack = np.stack([WIDEFIELD, recorded(SCENE.T, 30)])
    channels = {"Name": ["GFP", "<b>"], "EmissionWavelength": [520, 600]}
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.05, "PhysicalSizeY": 0.05, "Channel": channels}
    for name, pixels in {"a": stack, "b": stack // 2}.items():
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", pixels, metadata=metadata)
    first, again, other = (tmp_path / name for name in ("1.ome.zarr", "2.ome.tif", "3.ome.tif"))
    lines = command("sharpen", tmp_path / "a.ome.tif", first, "--numerical-aperture", 1.2)
    assert [line.split(": resolves")[0] for line in lines.splitlines()[:2]] == ["GFP", "<b>"]
    command("sharpen", tmp_path / "a.ome.tif", again, "--settings", first)
    command("sharpen", tmp_path / "b.ome.tif", other, "--settings", first)
    stored = json.loads((first / "zarr.json").read_text())["attributes"]["napari-subpixel"]
    assert stored["settings"]["wavelength"] == [520, 600]
    assert stored["found"][0] in lines
    np.testing.assert_array_equal(tifffile.imread(again), open_images(first)[0].data[:])
    assert open_images(other)[0].provenance["models"] == stored["models"]


def test_real_recordings_gain_on_their_references(public_data):
    def detail(image):
        return (image - ndimage.gaussian_filter(image.astype(float), 8))[12:-12, 12:-12]

    for name, factor, least in [("actin", 1, 8.1), ("tubules_dim", 2, 3.6)]:
        image, truth = (
            tifffile.imread(public_data / f"pairs/{name}_{part}.tif")
            for part in ("recorded", "reference")
        )
        assert explained(detail(sp.sharpen(image, factor)), detail(truth)) > least
