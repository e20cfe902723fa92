"""Calibration and localisation in depth, on simulated diffraction through a cylindrical lens."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from simulate import diffraction, jaccard, matched, real_movie, recorded

import napari_subpixel as sp

LENS = 1.6
PLACES = [(14.3, 15.6), (16.8, 47.2), (47.5, 17.1)]


def bead_stack(places=PLACES, photons=4e4, lens=LENS, depths=range(-700, 701, 50), seed=0):
    tilt, photons = np.arange(len(places)) * 15.0, np.broadcast_to(photons, len(places))
    light = [diffraction(places, photons, z + tilt - 15, (64, 64), lens) for z in depths]
    return recorded(np.random.default_rng(seed), np.add(light, 20))


@pytest.fixture(scope="module")
def calibration():
    return sp.calibrate_beads(bead_stack(), 50, pixel_size=100)


@pytest.mark.parametrize(("count", "least"), [(2, 0.95), (10, 0.85)])
def test_depth_is_found_with_an_honest_uncertainty(calibration, rng, count, least):
    counts, truth = real_movie(rng, 3000, count, 120 // count, depth=450, astigmatism=LENS)
    table = sp.localize(counts, calibration=calibration)
    assert jaccard(table, truth) > least
    found, true = matched(table, truth)
    error = found["z"] - true["z"]
    assert abs(error.median()) < 25
    assert 0.7 < 1.48 * np.median(np.abs(error - error.median()) / found["uncertainty_z"]) < 1.4
    assert np.polyfit(true["z"], found["z"], 1)[0] == pytest.approx(1, abs=0.05)


def test_a_crowded_movie_with_a_lens_asks_for_a_calibration(rng, recwarn):
    sp.localize(real_movie(rng, 3000, 45, 10, depth=450)[0])
    assert not [each for each in recwarn if "astigmatic" in str(each.message)]
    with pytest.warns(UserWarning, match="astigmatic.*calibration"):
        sp.localize(real_movie(rng, 3000, 45, 10, depth=450, astigmatism=LENS)[0])


def test_a_double_helix_works_too(rng):
    y, x = np.indices((48, 48))

    def lobes(down, across, z):
        turn = 3.5 * np.exp(1j * z / 500)
        squares = [np.abs(x - across + 1j * (y - down) - s * turn) ** 2 for s in (-1, 1)]
        return np.exp(-np.array(squares) / 3.4).sum(0) / 21

    stack = [20 + 4e4 * lobes(23.3, 24.6, z) for z in range(-600, 601, 50)]
    helix, depths = sp.calibrate_beads(recorded(rng, stack), 50), np.linspace(-400, 400, 7)
    counts = recorded(rng, [30 + 4000 * lobes(12 + n * 4, 30 - n, z) for n, z in enumerate(depths)])
    np.testing.assert_allclose(sp.localize(counts, calibration=helix)["z"], depths, atol=40)


def test_molecules_beyond_the_range_are_flagged_and_not_piled_up(rng):
    narrow = sp.calibrate_beads(bead_stack(depths=range(-300, 301, 50)), 50)
    counts, truth = real_movie(rng, 4000, 2, 60, depth=650, astigmatism=LENS)
    table = sp.localize(counts, calibration=narrow)
    found, true = matched(table, truth)
    assert found["out_of_range"][true["z"].abs() > 400].mean() > 0.9
    assert not found["out_of_range"][true["z"].abs() < 220].any()
    assert (np.abs(table["z"].abs() - narrow.z_range[1]) < 10).mean() < 0.1


def test_doubles_and_saturated_beads_are_left_out(calibration):
    places = [*PLACES, (48, 47), (49.5, 49.5)]
    doubled = sp.calibrate_beads(bead_stack(places), 50)
    clipped = bead_stack(photons=[4e4, 4e4, 2e5]).clip(0, 9000)
    several = sp.calibrate_beads([clipped, bead_stack(depths=range(-500, 901, 50), seed=1)], 50)
    assert (len(doubled.fitted_z), doubled.rejected) == (3, {"double or misshapen": 1})
    assert (len(several.fitted_z), several.rejected) == (5, {"saturated": 1})
    assert np.nanmax(np.abs(several.fitted_z - several.z)) < 40


def test_what_cannot_work_is_refused(calibration, rng):
    blank = recorded(rng, np.full((20, 64, 64), 50))
    blank[:, 30, 30] += 500
    for stack, step, reason in [
        (blank, 50, "No usable beads"),
        (bead_stack(lens=0), 50, "above the focus from below"),
        (blank, 0.05, "looks like µm"),
        (blank, None, "give z_step"),
        (blank[0], 50, r"needs \(z, y, x\)"),
    ]:
        with pytest.raises(ValueError, match=reason):
            sp.calibrate_beads(stack, step)
    with pytest.raises(ValueError, match="160 nm and the beads' was 100"):
        sp.localize(blank, calibration=calibration, pixel_size=160)
    with pytest.raises(ValueError, match="needs a calibration"):
        sp.localize(blank, focal_shift=0.75)


def test_a_real_bead_is_found_at_its_stages_depth(public_data):
    stack = tifffile.imread(public_data / "molecules/measured_astigmatic_psf.tif")
    real = sp.calibrate_beads(stack, 50)
    counts = recorded(np.random.default_rng(0), 20 + 600 * stack[20:41])
    table = sp.localize(counts, calibration=real)
    assert len(table) == len(counts)
    assert np.polyfit(table["frame"], table["z"], 1)[0] == pytest.approx(50, rel=0.05)


def test_the_commands_carry_z_into_tables_and_pictures(
    tmp_path, monkeypatch, rng, command, refusal
):
    monkeypatch.chdir(tmp_path)
    scale = {"axes": "ZYX", "PhysicalSizeZ": 0.05, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("beads.ome.tif", bead_stack(), metadata=scale)
    tifffile.imwrite("movie.tif", counts := real_movie(rng, 3000, 4, 9, 400, astigmatism=LENS)[0])
    assert "Usable from" in command("calibrate", "beads.ome.tif", "lens.json")
    command("localize", "movie.tif", "a.csv", "--calibration", "lens.json", "--focal-shift", 0.75)
    z = 0.75 * sp.localize(counts, calibration="lens.json")["z"]
    np.testing.assert_allclose(pd.read_csv("a.csv")["z [nm]"], z, atol=1e-3)
    command("table", "a.csv", "a.hdf5", "--z", -100, 1000)
    with h5py.File("a.hdf5") as file:
        np.testing.assert_allclose(file["locs"]["z"], z[z > -100], atol=1e-3)
    command("render", "a.csv", "volume.ome.tif", "--view", "volume", "--z-range", -400, 400)
    assert tifffile.imread("volume.ome.tif").shape == (32, 480, 480)
    command("render", "a.csv", "depth.png", "--view", "depth")
    assert Image.open("depth.png").mode == "RGB"
    block = json.loads((tmp_path / "lens.json").read_text())
    (tmp_path / "later.json").write_text(json.dumps(block | {"format": 2}))
    for path, reason in {"later.json": "upgrade", "movie.tif": "not a calibration"}.items():
        assert reason in refusal("localize", "movie.tif", "b.csv", "--calibration", path)


@pytest.mark.parametrize("beads", [0, 3])
def test_drift_along_z_is_taken_off(rng, beads):
    frames = np.sort(rng.integers(0, 1000, 20_000))
    sites = rng.uniform([0, 0, -400], [40, 40, 400], (1500, 3))
    places = sites[rng.integers(3, len(sites), len(frames))]
    frames = np.r_[frames, np.repeat(np.arange(1000), beads)]
    places = np.r_[places, np.tile(sites[:beads], (1000, 1))]
    drift = np.sin(np.arange(1000) / 400)[:, None] * [0.8, -0.5, 150]
    table = pd.DataFrame(
        rng.normal(places + drift[frames], [0.08, 0.08, 20]), columns=["y", "x", "z"]
    ).assign(frame=frames, uncertainty=0.08, uncertainty_z=20.0)
    assert sp.estimate_drift(table).shape == (1000, 2)
    assert np.std(sp.estimate_drift(table, axial=True)[:, 2] - drift[:, 2]) < 3
    assert np.std(sp.correct_drift(table)["z"] - places[:, 2]) < 20.5


def test_views_put_each_row_at_its_depth():
    table = pd.DataFrame({"frame": 0, "y": [1.0, 3, 2], "x": [2.0, 4, 3], "z": [-190.0, 160, 900]})
    table["out_of_range"] = [False, False, True]
    how = {"bin_size": 100, "pixel_size": 100, "method": "histogram", "z_range": (-200, 200)}
    volume, side, coloured = (
        sp.render_localizations(table, view=view, **how) for view in ("volume", "side", "depth")
    )
    assert np.argwhere(volume).tolist() == [[0, 1, 2], [3, 3, 4]]
    np.testing.assert_array_equal(side, volume.sum(1))
    assert (coloured[1, 2].argmax(), coloured[3, 4].argmax()) == (2, 0)
    with pytest.raises(ValueError, match="no column z"):
        sp.render_localizations(table.drop(columns="z"), view="side", **how)
