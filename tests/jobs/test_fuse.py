"""Fusing frames. They are simulated by shifting and binning a real photograph, not by our model."""

from contextlib import closing

import numpy as np
import pytest
import rasterio
import tifffile
import xarray
from distributed import Client
from rasterio.warp import Resampling, calculate_default_transform, reproject
from satellites import coarse, write
from scipy import ndimage
from skimage import data

import napari_subpixel as sp
from napari_subpixel._steps import finish
from napari_subpixel.estimation.settings import SharpenSettings
from napari_subpixel.fusion.warping import Warp
from napari_subpixel.io.images.record import Axis, in_order
from napari_subpixel.io.images.series import Series, open_frames
from napari_subpixel.io.images.writing import Destination
from napari_subpixel.jobs.fuse import FuseJob

SCENE = 1000 + 10.0 * data.camera()[60:252, 160:352]
SHIFTS = np.array([[0, 0], [1, 0.2], [-0.1, 3.1], [-2.9, 1], [2.4, -1.5], [-1.4, -2.6]]) / 2
INNER = np.s_[..., 10:-10, 10:-10]


def recorded(scenes, noise=15, seed=0):
    frames = coarse(np.array(scenes), 2, 0.3)
    return (frames + np.random.default_rng(seed).normal(0, noise, frames.shape)).astype("f4")


def shifted(scene=SCENE, shifts=SHIFTS):
    return np.array([ndimage.shift(scene, -2 * each, mode="reflect") for each in shifts])


def error(image, truth=SCENE):
    return np.sqrt(np.mean(np.square(np.asarray(image) - truth)[INNER]))


FRAMES = recorded(shifted())


@pytest.fixture(scope="module")
def plain():
    return sp.fuse_with_report(FRAMES, reference=0)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_sampling_matches_interpolation_and_its_adjoint(factor, rng):
    shifts = np.broadcast_to(rng.uniform(-1.5, 1.5, (2, 2, 1, 1)), (2, 2, 2, 3))
    warp = Warp(shifts, (21, 40), factor)
    fine = ndimage.gaussian_filter(rng.normal(size=warp.fine_shape), 2).astype("f4")
    places = (np.indices((21, 40)) + shifts[1, :, :1, :1] + 0.5) * factor - 0.5 + warp.margin
    np.testing.assert_allclose(
        warp.sample(fine)[1], ndimage.map_coordinates(fine, places), atol=0.01
    )
    frames = rng.normal(size=warp.shape)
    assert np.vdot(warp.sample(fine), frames) == pytest.approx(
        np.vdot(fine, warp.spread(frames)), 1e-3
    )


def test_shifts_are_measured_and_detail_is_gained(plain):
    np.testing.assert_allclose(plain.shifts, SHIFTS, atol=0.03)
    assert error(plain.image) < 0.7 * error(sp.sharpen(FRAMES[0]))
    assert plain.resolutions[0] < 1.7
    assert plain.found[0].startswith("6 of 6 frames")


def test_light_clouds_and_gaps_of_other_frames_are_left_out(plain):
    scenes = shifted() * np.linspace(1, 1.6, 6)[:, None, None] - 60 * np.arange(6)[:, None, None]
    scenes[1] += np.linspace(0, 300, 192)
    scenes[2, 40:120, 30:110] = 6000
    scenes[3, 100:150, 100:170] *= 0.4
    frames = recorded(scenes)
    frames[4, :30], frames[0, 70:75, 70:75] = np.nan, np.nan
    report = sp.fuse_with_report(frames, reference=0)
    assert error(report.image) < 1.25 * error(plain.image)
    counts = report.counts.compute()
    assert np.median(counts[160:180, 20:90]) == 6
    assert counts[50:56, 32:38].max() <= 4


def test_a_shift_may_vary_over_the_field():
    turned = [
        ndimage.rotate(s, a, reshape=False, mode="reflect")
        for s, a in zip(shifted(), [0, 0.6, -0.5, 0.3, -0.7, 0], strict=True)
    ]
    report = sp.fuse_with_report(recorded(turned), reference=0)
    assert error(report.image) < 0.7 * error(sp.sharpen(FRAMES[0]))
    assert "over the field" in report.found[2]


def test_the_clearest_frame_is_the_reference_and_a_blank_one_is_dropped():
    scenes = shifted()
    for number, top in [(0, 10), (1, 50), (2, 90), (4, 130)]:
        scenes[number, top : top + 40, 100:170] = 5000
    scenes[5] = np.linspace(4000, 5000, 192)
    with pytest.warns(UserWarning, match="frame 5"):
        report = sp.fuse_with_report(recorded(scenes))
    assert report.reference == 3
    assert np.isnan(report.shifts[5]).all()


def test_a_frame_of_another_scene_is_refused_by_name():
    frames = FRAMES.copy()
    frames[3] = recorded([1000 + 10.0 * data.astronaut()[:192, 100:292, 0]])[0]
    with pytest.raises(ValueError, match="Nothing in frame 3 matches"):
        sp.fuse(frames)


def test_frames_with_no_shift_gain_only_in_noise_and_say_so():
    frames = recorded([SCENE] * 4, noise=150)
    with pytest.warns(UserWarning, match="gain only in noise"):
        report = sp.fuse_with_report(frames)
    assert report.resolutions[0] >= 2
    assert error(report.image) < 1.1 * error(sp.sharpen(frames.mean(0)))


def test_dim_frames_are_not_given_their_noise_as_finer_detail():
    soft = ndimage.gaussian_filter(SCENE, 3)
    with pytest.warns(UserWarning, match="share no detail below their pixel"):
        fused = sp.fuse(recorded(shifted(soft), noise=300), reference=0, psf_sigma=0.3)
    assert error(fused, soft) < 300 / np.sqrt(6) / 2


def test_a_window_keeps_what_moves_and_what_brightens(rng):
    still = ndimage.gaussian_filter(data.camera()[100:196, 200:296] / 4.0, 1)
    y, x = np.indices(still.shape)
    spots = np.array([150 * np.exp(-((y - 20) ** 2 + (x - 20 - 9 * t) ** 2) / 5) for t in range(4)])
    truth = still * np.array([1, 1, 2, 1])[:, None, None] + spots
    movie = rng.poisson(truth)
    fused = sp.fuse(movie, 1, window=3)
    np.testing.assert_allclose(fused.mean((1, 2)), truth.mean((1, 2)), rtol=0.02)
    light = [
        (fused[1] - still)[17:24, 17 + 9 * t : 24 + 9 * t].sum() / spots[t].sum() for t in range(3)
    ]
    np.testing.assert_allclose(light, [0, 1, 0], atol=0.15)
    flat = np.s_[1, 60:90, 5:30]
    assert np.diff(fused[flat] - truth[flat]).std() < np.diff(movie[flat] - truth[flat]).std() / 3


def test_tiles_leave_no_seam(plain):
    tiled = sp.fuse(FRAMES, reference=0, tile_size=32)
    assert np.abs(tiled - plain.image)[INNER].max() < 0.02 * np.ptp(SCENE)
    assert error(tiled) < 1.02 * error(plain.image)


def test_a_stopped_run_resumes(tmp_path):
    def planned():
        stack = in_order(FRAMES, [Axis(letter) for letter in "tyx"])
        job = FuseJob(Series.of([stack]), SharpenSettings(tile_size=24), 0)
        finish(job.calibrate())
        return job.result()

    destination, journal = Destination(tmp_path / "out.tif"), tmp_path / "out.tif.partial/journal"
    with closing(destination.save(planned())) as steps:
        while not (journal.exists() and any(journal.read_bytes())):
            next(steps)
    finish(destination.save(planned()))
    whole = finish(planned().data.in_memory())
    np.testing.assert_array_equal(tifffile.imread(destination.path), whole)


def test_a_cluster_gives_the_same_pixels(plain):
    with Client(processes=False, n_workers=1, dashboard_address=None):
        np.testing.assert_allclose(sp.fuse(FRAMES, reference=0), plain.image, rtol=1e-5)


def test_a_mask_leaves_pixels_out():
    mask = np.zeros(FRAMES.shape, bool)
    mask[:, 20:40, 20:40] = True
    fused = sp.fuse(FRAMES, reference=0, mask=mask)
    assert np.isnan(fused[48:72, 48:72]).all()
    assert np.isfinite(fused[90:]).all()


def test_a_cube_keeps_its_labels_and_its_channels_share_the_shifts(plain):
    bands = np.stack([FRAMES, 5000 - FRAMES / 2], -1)
    coords = {"y": -10.0 * np.arange(96), "x": 10.0 * np.arange(96), "band": ["a", "b"]}
    cube = xarray.DataArray(bands, coords, ("time", "y", "x", "band")).chunk()
    fused = sp.fuse(cube.transpose("band", "time", ...).to_dataset("band"), reference=0)
    assert fused["a"].dims == ("y", "x")
    np.testing.assert_allclose(fused.x[:2], [-2.5, 2.5])
    assert error(fused["a"]) < 1.05 * error(plain.image)
    assert error(2 * (5000 - fused["b"])) < 1.05 * error(plain.image)


def test_a_folders_dates_come_in_natural_order(tmp_path):
    for name in ("day10", "day2"):
        write(tmp_path / f"{name}.tif", FRAMES[0], 10)
    assert [image.name for image in open_frames([tmp_path])] == ["day2", "day10"]


def test_dates_on_other_grids_are_matched_by_their_place(plain, tmp_path, command):
    (folder := tmp_path / "dates").mkdir()
    for number, frame in enumerate(FRAMES):
        cut = 5 * (number % 3)
        write(folder / f"{number}.tif", frame[cut:, cut:], 10, 600_000 + 10 * cut, 5e6 - 10 * cut)
    with rasterio.open(folder / "5.tif") as file:
        grid, *size = calculate_default_transform(file.crs, "EPSG:32632", *file.shape, *file.bounds)
        other, _ = reproject(
            rasterio.band(file, 1),
            np.zeros(size[::-1]),
            dst_transform=grid,
            dst_crs="EPSG:32632",
            resampling=Resampling.lanczos,
        )
    write(folder / "5.tif", other, 10, crs="EPSG:32632", transform=grid, nodata=0)
    out, counts = tmp_path / "out.tif", tmp_path / "counts.tif"
    assert "6 of 6" in command("fuse", folder, out, "--reference", "0", "--counts", counts)
    with rasterio.open(out) as result, rasterio.open(folder / "0.tif") as first:
        assert (result.bounds, result.crs) == (first.bounds, first.crs)
        assert error(result.read(1)) < 1.2 * error(plain.image)
        np.testing.assert_allclose(sp.fuse(folder, reference=0), result.read(1), rtol=1e-5)
    assert np.median(tifffile.imread(counts)) == 6
    write(folder / "far.tif", FRAMES[0], 10, left=700_000)
    with pytest.raises(ValueError, match="far shows another place"):
        sp.fuse(folder)


@pytest.mark.parametrize(
    ("frames", "options", "said"),
    [
        (FRAMES[0], {}, "axis of frames"),
        (FRAMES[:1], {}, "only one frame"),
        ([FRAMES[0], FRAMES[1, 1:]], {}, "frame 1 has the shape"),
        (FRAMES, {"window": 4}, "odd"),
        (FRAMES, {"window": 3, "reference": 0}, "leave reference out"),
        (FRAMES, {"reference": 6}, "reference"),
        (FRAMES, {"mask": FRAMES[:2] > 0}, "a plane for each frame"),
        (FRAMES[:, :8], {}, "along each side"),
        (np.zeros((3, 32, 32)), {}, "No frame matches"),
        (np.full((3, 32, 32), np.nan), {}, "No frame matches"),
    ],
)
def test_bad_input_is_refused(frames, options, said):
    with pytest.raises(ValueError, match=said):
        sp.fuse(frames, **options)
