"""`sharpen` shows what a second exposure would show too, and says how far that goes.

The recordings are simulated, with Airy spots and with noise that the model is not built around.
"""

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import fft, ndimage
from skimage import data
from test_sharpen import SCENE, explained, fibres, recorded, through_a_lens

import napari_subpixel as sp
from napari_subpixel.detector.image_noise import measure_noise
from napari_subpixel.io.images.reading import open_images

LIGHT = through_a_lens(fibres(256), 0.3).clip(0)
LIGHT = ndimage.gaussian_filter(LIGHT, 8) + LIGHT
LIGHT /= LIGHT.mean()


def exposure(fault, seed=0):
    """Return one exposure with this fault, and the mean of endlessly many."""
    rng = np.random.default_rng(seed)
    if fault == "a tenth of a photon":
        return rng.poisson(0.1 * LIGHT).astype("u1"), LIGHT
    counts = rng.poisson(3 * LIGHT) + rng.normal(0, 1, LIGHT.shape)
    spoil = {
        "none": lambda image: image,
        "resampled": lambda image: ndimage.shift(image, 0.5, order=1, mode="reflect"),
        "scan lines": lambda image: ndimage.gaussian_filter1d(image, 1.2, axis=1),
        "enlarged": lambda image: ndimage.zoom(image[:128, :128], 2, mode="reflect"),
    }
    if fault == "row stripes":
        return counts + rng.normal(0, 1, (len(counts), 1)), LIGHT
    if fault == "clipped at zero":
        return np.rint(4 * (counts - 1.5)).clip(0, 255).astype("u1"), LIGHT
    return spoil[fault](counts), spoil[fault](LIGHT)


def as_recorded(report):
    """Return a result with its blur put back, as a clean image has it."""
    return ndimage.gaussian_filter(report.image, report.models[0]["psf_sigma"])


def ring_resolution(first, second):
    a, b = (fft.dctn(each.astype(float)).ravel() for each in (first, second))
    ring = (32 * np.hypot(*np.ix_(*(np.arange(n) / n for n in first.shape)))).astype(int).ravel()
    shared = np.bincount(ring, a * b) / np.sqrt(np.bincount(ring, a * a) * np.bincount(ring, b * b))
    return 64 / np.argmax(shared < 1 / 7)


FAULTS = ["none", "resampled", "scan lines", "enlarged", "row stripes", "clipped at zero"]


@pytest.mark.parametrize("fault", [*FAULTS, "a tenth of a photon"])
def test_a_dim_image_is_level_with_the_best_gaussian_filter_and_says_its_resolution(fault):
    (image, clean), (again, _) = exposure(fault), exposure(fault, seed=1)
    report = sp.sharpen_with_report(image, 1)
    filters = (ndimage.gaussian_filter(image.astype(float), s) for s in (0.7, 1, 1.4, 2, 2.8, 4))
    ours = explained(as_recorded(report), clean)
    assert ours > max(explained(each, clean) for each in filters) - 0.3
    assert 0.65 < report.resolutions[0] / ring_resolution(image, again) < 1.5
    assert report.found[0].startswith(f"Resolves {report.resolutions[0]:.1f} pixels;")


@pytest.mark.parametrize("fault", FAULTS[:4])
def test_noise_is_measured_at_its_size_along_each_axis(fault):
    (image, clean), frequencies = exposure(fault), np.array([0.1, 0.3])
    noise = measure_noise([image])
    power = np.square(fft.dctn(image - 3 * clean, norm="ortho"))
    true = [[power[y - 15 : y + 15, x - 15 : x + 15].mean() for x in (51, 154)] for y in (51, 154)]
    found = noise.variance_at(image.mean()) * noise.spectrum.power(frequencies, frequencies)
    np.testing.assert_allclose(found, true, rtol=0.35, atol=0.08 * np.max(true))
    assert noise.spectrum.is_white == (fault == "none")


def test_stripes_are_found_on_their_axis_and_removed():
    image, clean = exposure("row stripes")
    report = sp.sharpen_with_report(image.T, 1)
    assert report.models[0]["noise_stripes"] == pytest.approx((0, 0.5), abs=0.1)
    assert "stripes" in report.found[0]
    ignored = sp.super_resolve(image.T, 1, **report.models[0] | {"noise_stripes": None})
    left, without = (
        np.diff((each - 3 * clean.T).mean(0)).std() for each in (report.image, ignored)
    )
    assert left < 0.7 * without


@pytest.mark.parametrize("width", [1.0, 1.6])
@pytest.mark.parametrize("density", [0.01, 0.1])
def test_crowded_bright_spots_are_not_taken_for_correlated_noise(rng, width, density):
    light = ndimage.gaussian_filter(2e4 * (rng.random((160, 160)) < density), width) + 20
    model = sp.sharpen_with_report(rng.poisson(light), 1).models[0]
    variance = model["noise_sigma"] ** 2 + model["noise_gain"] * (light.mean() - 20)
    assert variance < 3 * light.mean()


def test_a_second_frame_tells_noise_from_texture(rng):
    grass = data.grass()[:192, :192].astype(float)
    first, second = grass + rng.normal(0, 4, (2, *grass.shape))
    assert measure_noise([first]) is None
    assert measure_noise([first], [first / 2]) is None
    assert "cannot be told from texture" in sp.sharpen_with_report(first, 1).found[0]
    model = sp.sharpen_with_report(np.stack([first, second]), 1).models[0]
    assert model["noise_sigma"] == pytest.approx(4, rel=0.1)


def test_frames_that_share_their_noise_do_not_hide_it():
    frames = [exposure("none", seed)[0] for seed in range(9)]
    first, second = np.mean(frames[:-1], 0), np.mean(frames[1:], 0)
    noise = measure_noise([first], [second])
    assert noise.variance_at(first.mean()) == pytest.approx(4 / 8, rel=0.15)


def test_only_a_dim_image_is_said_to_be_only_denoised():
    assert "only denoised" in sp.sharpen_with_report(exposure("a tenth of a photon")[0], 1).found[0]
    assert "denoised" not in sp.sharpen_with_report(recorded(SCENE, 150), 1).found[0]


def test_dim_puncta_keep_their_light(rng):
    places = np.mgrid[16:240:16, 16:240:16].reshape(2, -1) + rng.integers(-2, 3, (2, 196))
    points = np.zeros((256, 256))
    points[tuple(places)] = photons = np.repeat([120, 300, 1000, 3000], 49)
    image = rng.poisson(through_a_lens(points, 0.3) + 8)
    result = sp.sharpen(image, 1)
    sums = [
        np.array([each[y - 5 : y + 6, x - 5 : x + 6].sum() for y, x in places.T])
        for each in (result - 8, through_a_lens(points, 0.3))
    ]
    for level in np.unique(photons):
        ours, clean = (each[photons == level].mean() for each in sums)
        assert ours == pytest.approx(clean, rel=0.1)


@pytest.mark.parametrize("fault", ["scan lines", "a tenth of a photon"])
def test_a_dim_image_has_no_seams_and_its_model_replays(fault):
    image = exposure(fault)[0]
    report = sp.sharpen_with_report(image, 1)
    tiled = sp.super_resolve(da.from_array(image), 1, **report.models[0], tile_size=64).compute()
    assert np.abs(tiled - report.image).max() < 0.03 * report.image.std()
    np.testing.assert_array_equal(sp.super_resolve(image, 1, **report.models[0]), report.image)


def test_the_uncertainty_is_the_scatter_between_exposures():
    images = [recorded(SCENE, 20, seed=seed) for seed in range(7)]
    report = sp.sharpen_with_report(images[0], 1, uncertainty=True)
    scatter = np.var([sp.super_resolve(each, 1, **report.models[0]) for each in images], 0, ddof=1)
    high = report.uncertainty > np.median(report.uncertainty)
    for part in (high, ~high):
        stated = np.sqrt(np.mean(np.square(report.uncertainty[part])))
        assert stated == pytest.approx(np.sqrt(scatter[part].mean()), rel=0.3)


def test_the_command_writes_the_uncertainty_and_stores_the_resolution(command, refusal, tmp_path):
    image = recorded(SCENE, 20)[:96, :96]
    source, out, spread = (tmp_path / f"{name}.ome.tif" for name in ("in", "out", "spread"))
    tifffile.imwrite(source, image, metadata={"PhysicalSizeX": 0.05, "PhysicalSizeY": 0.05})
    assert "of its own" in refusal("sharpen", source, out, "--uncertainty", out)
    printed = command("sharpen", source, out, "--uncertainty", spread)
    report = sp.sharpen_with_report(image, uncertainty=True)
    np.testing.assert_array_equal(tifffile.imread(spread), report.uncertainty)
    assert open_images(out)[0].provenance["resolutions"] == report.resolutions
    assert f"Resolves {round(report.resolutions[0] * 50, -1):.0f} nm;" in printed


def test_the_command_can_be_told_the_noise(command, tmp_path):
    image = exposure("scan lines")[0][:64, :64].astype("f4")
    tifffile.imwrite(tmp_path / "in.tif", image)
    flags = ["--noise-spectrum", "1,0.1/1,0.1", "--noise-stripes", "0.2,0", "--resolution", 4]
    command("resolve", tmp_path / "in.tif", tmp_path / "out.tif", "--weight", 0.1, *flags)
    told = {"noise_spectrum": [[1, 0.1], [1, 0.1]], "noise_stripes": (0.2, 0), "resolution": 4}
    expected = sp.super_resolve(image, weight=0.1, **told)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_spectrum": [1, 0.5]}, "at least 2 × 2"),
        ({"noise_spectrum": [[1, 0.5], [1]]}, "at least 2 × 2"),
        ({"noise_stripes": 0.5}, "two numbers"),
        ({"resolution": 0}, "resolution must be"),
        ({"resolution": 3, "prior": "l0"}, "takes none of"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        sp.super_resolve(LIGHT, **options)


def test_real_dim_fields_are_level_with_the_best_gaussian_filter(public_data):
    def detail(image):
        return (image - ndimage.gaussian_filter(image.astype(float), 8))[12:-12, 12:-12]

    for name in ("confocal_actin", "two_photon_nuclei"):
        image = tifffile.imread(public_data / f"dim/{name}_exposures.tif")[0]
        clean = detail(tifffile.imread(public_data / f"dim/{name}_clean.tif"))
        filters = (detail(ndimage.gaussian_filter(1.0 * image, s)) for s in (0.5, 0.7, 1, 1.4, 2))
        best = max(explained(each, clean) for each in filters)
        assert explained(detail(as_recorded(sp.sharpen_with_report(image, 1))), clean) > best - 0.3
