"""Simulated movies that stray from the model: each molecule gets one row, and nothing else any."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import ndtr

import napari_subpixel as sp
from napari_subpixel.chunks.arrays import LazyArray


def light_of(rows, frames, size=56):
    """Draw rows of (frame, y, x, photons, σ along y, σ along x)."""
    light, edges = np.zeros((frames, size, size)), np.arange(size + 1)[:, None] - 0.5
    for frame in range(frames):
        _, y, x, photons, tall, wide = rows[rows[:, 0] == frame].T
        down, across = (np.diff(ndtr((edges - at) / s), axis=0) for at, s in ((y, tall), (x, wide)))
        light[frame] = down * photons @ across.T
    return light


def recorded(rng, light):
    return np.rint(2 * rng.poisson(light) + rng.normal(100, 2, light.shape)).astype("u2")


def scattered(rng, frames, each, photons, size=56):
    count = frames * each
    places, brightness = (
        rng.uniform(6, size - 7, (count, 2)),
        photons * rng.lognormal(0, 0.4, count),
    )
    return np.c_[np.arange(count) // each, places, brightness, np.full((count, 2), 1.2)]


def jaccard(table, truth, within=1.5):
    found = table[["frame", "y", "x"]].to_numpy(float) * [100, 1, 1]
    distances, nearest = KDTree(truth[:, :3] * [100, 1, 1]).query(found)
    matched = len(set(nearest[distances < within]))
    return matched / (len(found) + len(truth) - matched)


def moving(rng, step):
    truth, walk = scattered(rng, 50, 3, 1200), np.cumsum(rng.normal(0, step, (150, 16, 2)), 1)
    rows = truth.repeat(16, 0) / [1, 1, 1, 16, 1, 1]
    rows[:, 1:3] += (walk - walk.mean(1, keepdims=True)).reshape(-1, 2)
    return recorded(rng, light_of(rows, 50) + 10), truth


def test_molecules_that_move_are_one_row_and_the_warning_says_why(rng):
    movie, truth = moving(rng, 0.5)
    with pytest.warns(UserWarning, match="as by motion"):
        assert jaccard(sp.localize(movie), truth) > 0.88


def test_without_overlapping_a_smear_is_one_row_with_all_its_light(rng):
    movie, truth = moving(rng, 1.0)
    table = sp.localize(movie, overlapping=False, gain=2, offset=100)
    assert jaccard(table, truth) > 0.6
    assert table["photons"].median() == pytest.approx(np.median(truth[:, 3]), rel=0.25)


def test_a_psf_that_changes_over_the_field_is_not_called_astigmatic(rng):
    truth = scattered(rng, 50, 6, 4000)
    truth[:, 4:] = 1.1 + 0.6 * (truth[:, [2, 1]] / 56) ** 2
    with pytest.warns(UserWarning, match="changes over the field") as caught:
        table = sp.localize(recorded(rng, light_of(truth, 50) + 30))
    assert not any("astigmatic" in str(each.message) for each in caught)
    assert jaccard(table, truth, 1) > 0.93


def test_an_emccds_tail_and_smear_make_no_rows(rng):
    truth = scattered(rng, 40, 3, 500)
    electrons = rng.poisson(light_of(truth, 40) + 0.4)
    counts = rng.gamma(np.maximum(electrons, 1e-9), 30) + rng.normal(0, 8, electrons.shape)
    movie = np.rint(200 + ndimage.correlate1d(counts, [0.12, 0.88, 0], axis=2)).astype("u2")
    assert jaccard(sp.localize(movie), truth) > 0.93


def test_dim_molecules_beside_bright_ones_are_not_taken_for_noise(rng):
    dim, bright = scattered(rng, 40, 5, 260), scattered(rng, 40, 1, 6000)
    table = sp.localize(recorded(rng, light_of(np.vstack([dim, bright]), 40) + 20), split=False)
    assert jaccard(table, np.vstack([dim, bright])) > 0.8


def test_frames_with_every_dye_on_are_flagged_and_not_drawn(rng):
    centres = np.reshape(np.meshgrid(*[np.arange(6, 28, 5.5)] * 2), (2, -1)).T
    turns = np.tile(np.arange(8) * np.pi / 4, 16)
    sites = centres.repeat(8, 0) + 0.54 * np.c_[np.sin(turns), np.cos(turns)]
    at_first = np.arange(300)[:, None] < rng.exponential(15, 4 * len(sites))
    frame, dye = np.nonzero(np.hstack([at_first, rng.random((300, len(sites))) < 0.01]))
    photons = 2000 * rng.lognormal(0, 0.3, len(dye))
    rows = np.c_[frame, sites[dye % len(sites)], photons, np.full((len(dye), 2), 1.2)]
    with pytest.warns(UserWarning, match="too dense to resolve, in frames 0 to"):
        table = sp.localize(recorded(rng, light_of(rows, 300, 34) + 30), pixel_size=100)
    trusted = sp.filter_localizations(table, keep_too_dense=False)
    assert np.mean(KDTree(centres).query(trusted[["y", "x"]])[0] < 0.27) < 0.05
    assert table["too_dense"][table["frame"] < 15].mean() > 0.9
    assert table["too_dense"][table["frame"] > 150].mean() < 0.03
    assert sp.render_localizations(table).sum() == pytest.approx(len(trusted), rel=1e-3)


def test_only_the_frames_that_are_asked_for_are_read(rng, command, tmp_path):
    truth, read = scattered(rng, 60, 4, 2000), set()
    movie = recorded(rng, light_of(truth, 60) + 20)

    def fetch(window):
        read.update(range(window[0].start, window[0].stop))
        return movie[window]

    table = sp.localize(LazyArray(movie.shape, movie.dtype, fetch), frames=(20, 39))
    assert read == set(range(20, 40))
    assert jaccard(table, truth[80:160]) > 0.95
    tifffile.imwrite(tmp_path / "a.tif", movie)
    flags = ["--pixel-size", 100, "--frames", 20, 39, "--plot", tmp_path / "a.png"]
    command("localize", tmp_path / "a.tif", tmp_path / "a.csv", *flags)
    assert len(sp.read_localizations(tmp_path / "a.csv")) == len(table)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="only 60"):
        sp.localize(movie, frames=(60, 70))


def test_a_region_adds_no_rows_at_its_edge(rng):
    truth = scattered(rng, 40, 25, 5000, size=96)
    movie, region = recorded(rng, light_of(truth, 40, 96) + 20), np.zeros((96, 96), bool)
    region[30:62, 34:66] = True
    found = sp.localize(movie, region=region)[["frame", "y", "x"]].to_numpy(float)
    assert np.mean(KDTree(truth[:, :3] * [100, 1, 1]).query(found * [100, 1, 1])[0] < 1) > 0.985


def double_helix(rows, z):
    turn = np.radians(z / 800 * 75)
    arm = 6.5 * np.c_[np.sin(turn), np.cos(turn)]
    lobes = (np.c_[rows[:, 0], rows[:, 1:3] + side * arm, rows[:, 3] / 2] for side in (1, -1))
    return np.c_[np.vstack(list(lobes)), np.full((2 * len(z), 2), 1.5)]


def test_beads_with_wide_lobes_and_repeats_give_a_calibration(rng):
    places = [(24.3, 23.8), (25.7, 72.1), (73, 50.9)]
    beads = np.array([(plane, y, x, 2e4) for plane in range(41) for y, x in places])
    light = light_of(double_helix(beads, 40 * (beads[:, 0] - 20)), 41, 98) + 10
    in_turn = sp.calibrate_beads(recorded(rng, light.repeat(2, 0)), 40, repeats=2)
    swept_twice = sp.calibrate_beads(recorded(rng, np.stack([light, light])), 40)
    assert (len(in_turn.fitted_z), len(swept_twice.fitted_z)) == (3, 6)
    assert np.ptp(in_turn.z_range) > 1200 < np.ptp(swept_twice.z_range)
    with pytest.raises(ValueError, match="no multiple of repeats"):
        sp.calibrate_beads(recorded(rng, light), 40, repeats=2)


def test_a_real_emccd_movie_has_one_row_for_each_spot(public_data):
    raw = np.fromfile(public_data / "molecules/emccd_experiment.spe", "<u2", offset=4100)
    places = sp.localize(raw.reshape(10, 128, 128))[["frame", "y", "x"]] * [100, 1, 1]
    assert 140 <= len(places) <= 240
    assert np.mean(KDTree(places).query(places, 2)[0][:, 1] < 2) < 0.15
