"""Several colours, and the sources of drift, on simulated movies and tables."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from test_stray_movies import jaccard, light_of, recorded, scattered

import napari_subpixel as sp


def distorted(places, mirrored=False):
    """What a second colour's optics do: a shift, a turn, a magnification and a slight bend."""
    y, x = (places - 64).T
    moved = np.c_[1.004 * y + 0.005 * x + 2.3, 1.003 * x - 0.005 * y - 1.7 + 2e-5 * y * y]
    return 63.5 + (moved + 0.5) * [1, -1 if mirrored else 1]


def table_of(rng, places, error, frames=500):
    noisy = places + rng.normal(0, error, places.shape)
    columns = {"frame": rng.integers(0, frames, len(places)), "y": noisy[:, 0], "x": noisy[:, 1]}
    table = pd.DataFrame(columns | {"photons": 1000.0, "uncertainty": error})
    table.attrs = {"pixel_size": 100.0, "shape": (frames, 128, 128)}
    return table


def error_nm(aligned, truth):
    moved = aligned[aligned["channel"] == 1][["y", "x"]].to_numpy()
    return 100 * np.sqrt(np.square(moved - truth).sum(1).mean())


@pytest.mark.parametrize("mirrored", [False, True])
def test_beads_align_two_colours_to_within_5_nm(rng, mirrored):
    beads, molecules = rng.uniform(6, 121, (40, 2)).repeat(10, 0), rng.uniform(10, 118, (500, 2))
    # Each colour sees a few beads that the other does not.
    seen = [table_of(rng, beads[30:], 0.03), table_of(rng, distorted(beads[:-30], mirrored), 0.03)]
    tables = [table_of(rng, molecules, 0), table_of(rng, distorted(molecules, mirrored), 0)]
    aligned = sp.align_channels(tables, seen)
    (report,) = aligned.attrs["steps"][-1]["channels"]
    assert error_nm(aligned, molecules) < 2
    assert 1 < report["residual_nm"] < 5
    assert report["mirrored"] == mirrored
    assert "channel" not in tables[0]


def test_molecules_align_two_colours_to_within_5_nm(rng):
    sites = rng.uniform(6, 121, (1500, 2))
    first, second = (sites[rng.integers(0, 1500, 15_000)] for _ in range(2))
    second = second + rng.normal(0, 0.1, second.shape)
    aligned = sp.align_channels([table_of(rng, first, 0.1), table_of(rng, distorted(second), 0)])
    assert error_nm(aligned, second) < 5
    assert aligned.attrs["steps"][-1]["channels"][0]["residual_nm"] < 5


def test_colours_with_nothing_in_common_are_refused(rng):
    tables = [table_of(rng, rng.uniform(6, 121, (3000, 2)), 0.1) for _ in range(2)]
    with pytest.raises(ValueError, match="no structure in common"):
        sp.align_channels(tables)
    with pytest.raises(ValueError, match="do not pair up"):
        sp.align_channels(tables, [table[:30] for table in tables])
    with pytest.raises(ValueError, match="only one colour"):
        sp.align_channels(tables[0])


@pytest.mark.parametrize("way", ["alternating", "left_right", "top_bottom"])
def test_two_colours_on_one_camera_are_taken_apart(rng, way):
    truths = [scattered(rng, 20, 4, photons) for photons in (1500, 4000)]
    first, second = (recorded(rng, light_of(truth, 20) + 20) for truth in truths)
    movie = {
        "alternating": np.stack([first, second], 1).reshape(-1, 56, 56),
        "left_right": np.concatenate([first, second], 2),
        "top_bottom": np.concatenate([first, second], 1),
    }[way]
    table = sp.localize(movie, colours=way, offset=np.full(movie.shape[1:], 100), pixel_size=100)
    picture = sp.render_localizations(table, 50, view="channels")
    assert picture.shape == (2, 112, 112)
    for channel, truth in enumerate(truths):
        rows = sp.filter_localizations(table, channel=(channel, channel))
        assert jaccard(rows, truth) > 0.95
        assert picture[channel].sum() == pytest.approx(len(rows), rel=1e-3)


def test_the_commands_align_two_tables_and_draw_each_in_its_colour(rng, command, tmp_path):
    beads = rng.uniform(6, 121, (30, 2)).repeat(5, 0)
    parts = {"a": beads[:75], "b": distorted(beads[75:]), "p": beads, "q": distorted(beads)}
    for name, places in parts.items():
        sp.write_localizations(table_of(rng, places, 0.02), tmp_path / f"{name}.csv")
    a, b, p, q, both = (tmp_path / f"{name}.csv" for name in [*parts, "both"])
    assert "nm is left" in command("table", a, both, "--colour", b, "--beads", p, "--beads", q)
    assert error_nm(sp.read_localizations(both), beads[75:]) < 5
    command("render", both, tmp_path / "a.png", "--bin-size", 100)
    picture = np.asarray(Image.open(tmp_path / "a.png")).astype(int)
    (red, green, _), (red_2, green_2, _) = picture[tuple(np.rint(beads[[0, -1]]).astype(int).T)]
    assert red > green == 0 == red_2 < green_2
    command("render", both, tmp_path / "a.tif", "--keep", "channel", 1, 1)
    assert tifffile.imread(tmp_path / "a.tif").sum() == pytest.approx(75, rel=1e-3)


def drifting(rng, creep):
    frames = 1500
    drift = np.linspace(0, 1, frames)[:, None] * [1, -0.6]
    table = table_of(rng, rng.uniform(8, 120, (900, 2))[rng.integers(0, 900, 25_000)], 0.04, frames)
    bead = table_of(rng, 3 + np.linspace(0, creep, frames)[:, None] * [1, 0], 0.01, frames)
    both = pd.concat([table, bead.assign(frame=np.arange(frames))], ignore_index=True)
    both[["y", "x"]] += drift[both["frame"]]
    return both, drift


def test_a_loose_bead_does_not_overrule_the_molecules(rng):
    table, drift = drifting(rng, creep=0.6)
    with pytest.warns(UserWarning, match="from the molecules. The fiducials differ by"):
        assert (sp.estimate_drift(table) - drift).std(0).max() < 0.02
    assert (sp.estimate_drift(table, method="fiducials") - drift).std(0).max() > 0.1


def test_a_steady_bead_is_used_and_named(rng):
    table = drifting(rng, creep=0)[0]
    sources = [sp.correct_drift(table, method=m).attrs["steps"][-1] for m in ("auto", "molecules")]
    assert [step["source"] for step in sources] == ["fiducials", "molecules"]
    with pytest.raises(ValueError, match="No fiducial"):
        sp.estimate_drift(table[:25_000], method="fiducials")


def test_a_saved_drift_can_be_applied_also_after_a_spreadsheet(rng, command, refusal, tmp_path):
    table, drift = drifting(rng, creep=0)
    source, path, first, second = (tmp_path / f"{name}.csv" for name in "sd12")
    sp.write_localizations(table, source)
    printed = command("table", source, first, "--drift", "--save-drift", path)
    assert "from the fiducials; the molecules agree" in printed
    saved = pd.read_csv(path, comment="#")
    assert (saved[["y [nm]", "x [nm]"]].to_numpy() - 100 * drift).std(0).max() < 1.5
    saved.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    command("table", source, second, "--drift-file", path)
    ours, again = (sp.read_localizations(each)[["y", "x"]] for each in (first, second))
    np.testing.assert_allclose(again, ours, atol=1e-5)
    saved[:100].to_csv(path, index=False)
    assert "1500 frames" in refusal("table", source, tmp_path / "3.csv", "--drift-file", path)
    assert "one full row" in refusal("table", source, tmp_path / "3.csv", "--drift-file", first)
    path.write_text("time,shift\n0,0\n")
    assert "no drift file" in refusal("table", source, tmp_path / "3.csv", "--drift-file", path)
