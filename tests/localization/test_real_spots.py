"""Simulated movies that the spot model is not built around: diffraction, beads, cells, faults."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage
from simulate import diffraction, jaccard, matched, movie, real_movie

import napari_subpixel as sp
from napari_subpixel.chunks.journal import Journal

Y, X = np.indices((48, 48))
CELL = ndimage.gaussian_filter(1.0 * (np.hypot(Y - 20, (X - 26) * 1.3) < 16), 1)
BLEACHING = (20 + 90 * CELL) * np.linspace(1, 0.5, 40)[:, None, None]


@pytest.mark.parametrize(
    ("options", "spoil"),
    [
        ({"photons": 5000}, None),
        ({"photons": 20_000, "count": 3}, None),
        ({"photons": 3000, "depth": 350}, None),
        ({"photons": 2000, "background": BLEACHING}, None),
        ({"photons": 12_000}, lambda counts: counts.clip(0, 3000)),
        ({"photons": 2000}, lambda counts: counts * (X > 0)),
    ],
    ids=["bright", "brighter", "defocus", "a bleaching cell", "saturated", "fill"],
)
def test_real_spots_are_found_once_with_honest_errors(rng, options, spoil):
    counts, truth = real_movie(rng, **options)
    table = sp.localize(spoil(counts) if spoil else counts, gain=2, offset=100)
    found, true = matched(table, truth)
    errors = (found[["y", "x"]] - true[["y", "x"]]).to_numpy() / found[["uncertainty"]].to_numpy()
    assert jaccard(table, truth) > 0.93
    assert np.percentile(np.abs(errors), 68.3) == pytest.approx(1, rel=0.25)
    assert np.median(found["photons"] / true["photons"]) == pytest.approx(1, rel=0.1)
    assert table["chi_square"].median() == pytest.approx(1, rel=0.2)
    if "depth" in options:
        assert found["sigma"].corr(true["z"].abs()) > 0.7


def test_crowded_spots_with_wings_are_not_broken_up(rng):
    counts, truth = real_movie(rng, 6000, count=45, frames=8)
    table = sp.localize(counts)
    assert jaccard(table, truth) > 0.92
    assert not table.attrs["estimates"][0]["shapes_vary"]


def test_a_given_width_is_kept_and_each_molecule_has_its_own(rng):
    counts, _ = movie(rng, 20, 6, sigma=1.3)
    table = sp.localize(counts, psf_sigma=1.3)
    assert table.attrs["estimates"][0]["psf_sigma"] == 1.3
    assert table["sigma"].median() == pytest.approx(1.3, rel=0.02)
    assert table["sigma"].nunique() > 100


def test_chi_square_singles_out_a_spot_of_another_kind(rng):
    counts, _ = real_movie(rng, 3000, count=3)
    counts[7, 20:25, 20:25] += 1500
    table = sp.localize(counts)
    odd = table.query("frame == 7 and 19 < y < 25 and 19 < x < 25")
    kept = sp.filter_localizations(table, chi_square=(None, 2.5))
    assert len(odd)
    assert (odd["chi_square"] > 2.5).all()
    assert len(table) - len(odd) >= len(kept) > 110


def test_a_bead_is_one_flagged_row_a_frame_and_gives_the_drift(rng):
    drift = np.linspace(0, 1, 40)[:, None] * [0.8, -0.5] + (np.arange(40) >= 22)[:, None] * [0, 3]
    bead = [diffraction([np.add(each, (20.3, 24.6))], [8e4], [0], (48, 48)) for each in drift]
    counts, truth = real_movie(rng, 2000, background=30 + np.array(bead))
    table = sp.localize(counts)
    assert table.loc[table["fiducial"], "frame"].tolist() == list(range(40))
    assert jaccard(sp.filter_localizations(table, keep_fiducials=False), truth) > 0.9
    assert np.abs(sp.estimate_drift(table) - drift).max() < 0.06


def test_a_jump_is_followed_without_fiducials(rng):
    sites, frames = rng.uniform(0, 60, (400, 2)), np.arange(60_000) // 30
    drift = np.linspace(0, 1, 2000)[:, None] * [1, -0.6] + (np.arange(2000) >= 1037)[:, None] * [
        3,
        1,
    ]
    places = sites[rng.integers(400, size=len(frames))] + rng.normal(drift[frames], 0.12)
    table = pd.DataFrame(places, columns=["y", "x"]).assign(frame=frames, uncertainty=0.12)
    assert np.abs(sp.estimate_drift(table) - drift).max() < 0.05


@pytest.mark.parametrize(
    ("camera", "words"),
    [
        ({"gain": 0.5}, "looks like electrons per count, whose inverse is 2"),
        ({"gain": 12.5}, "gain of 12.5 contradicts"),
        ({"offset": 400}, "may have been subtracted"),
        ({"offset": 0}, "may still hold it"),
    ],
)
def test_a_camera_that_contradicts_the_noise_is_warned_of(rng, camera, words):
    counts, truth = movie(rng, 20, 10)
    with pytest.warns(UserWarning, match=words):
        assert jaccard(sp.localize(counts, **camera), truth) > 0.93


def test_stacks_join_into_one_movie(command, refusal, rng, tmp_path):
    counts, folder = movie(rng, 21, 10)[0], tmp_path / "movie"
    folder.mkdir()
    for name, part in {"m": counts[:12], "m_2": counts[12:20], "m_10": counts[20]}.items():
        tifffile.imwrite(folder / f"{name}.tif", part)
    command("localize", folder, tmp_path / "a.csv", "--pixel-size", 100)
    found, whole = sp.read_localizations(tmp_path / "a.csv"), sp.localize(counts)
    np.testing.assert_allclose(found[["frame", "y", "x"]], whole[["frame", "y", "x"]], atol=1e-4)
    tifffile.imwrite(folder / "m_11.tif", counts[:5, :9])
    assert "m_11.tif holds" in refusal("localize", folder, tmp_path / "b.csv", "--pixel-size", 100)


def test_a_stopped_run_resumes_to_the_same_table(command, refusal, rng, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "m.tif", movie(rng, 32, 10)[0])
    run = ("localize", tmp_path / "m.tif", tmp_path / "a.csv", "--pixel-size", 100)
    command(*run[:2], tmp_path / "whole.csv", *run[3:])
    write, written = Journal.write, []

    def failing(journal, number, rows):
        written.append(number)
        if len(written) == 7:
            raise OSError("the disk is full")
        write(journal, number, rows)

    monkeypatch.setattr(Journal, "write", failing)
    assert "disk is full" in refusal(*run)
    assert not run[2].exists()
    assert "other settings" in refusal(*run, "--threshold", 6)
    command(*run)
    assert len(written) == 17
    assert run[2].read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert not list(tmp_path.glob("*.blocks"))


def test_a_real_field_of_beads_gives_a_row_for_each(public_data):
    assert 60 <= len(sp.localize(tifffile.imread(public_data / "molecules/beads.tif"))) <= 80
