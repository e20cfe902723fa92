import numpy as np
import pandas as pd
import pytest

import napari_subpixel as sp


def blinks(rng, frames, precision, sites=2000, size=64):
    """Return a table of localisations at random sites."""
    places = rng.uniform(0, size, (sites, 2))[rng.integers(sites, size=len(frames))]
    y, x = (places + rng.normal(0, precision, places.shape)).T
    return pd.DataFrame({"frame": frames, "y": y, "x": x, "uncertainty": precision})


@pytest.mark.parametrize("dark", [(0, 0), (1500, 2000)])
def test_drift_of_150_nm_is_corrected_to_3(rng, dark):
    time = np.arange(4000) / 4000
    drift = np.c_[1.5 * time**1.5, 0.6 * np.sin(5 * time)]
    frames = np.delete(np.arange(4000), slice(*dark)).repeat(30)
    table = blinks(rng, frames, 0.15)
    drifting = table.assign(y=table["y"] + drift[frames, 0], x=table["x"] + drift[frames, 1])
    found = sp.estimate_drift(drifting)
    assert np.sqrt(((found - drift) ** 2).sum(1).mean()) < 0.03
    np.testing.assert_allclose(sp.correct_drift(drifting, found), table, atol=0.06)


@pytest.mark.parametrize("count", [1, 30, 3000])
def test_drift_without_structure_is_zero_with_a_warning(rng, count):
    with pytest.warns(UserWarning, match="No structure"):
        drift = sp.estimate_drift(blinks(rng, np.arange(count), 0.1, sites=10**6))
    np.testing.assert_array_equal(drift, np.zeros((count, 2)))


def test_merge_weights_positions_and_links_one_to_one():
    rows = [
        (1, 5.3, 5, 300, 0.2, "b"),
        (0, 5.0, 5, 100, 0.1, "a"),
        (1, 4.6, 5, 50, 0.1, "farther"),
        (3, 5.1, 5, 70, 0.1, "after a gap"),
    ]
    table = pd.DataFrame(rows, columns=["frame", "y", "x", "photons", "uncertainty", "tag"])
    before, merged = table.copy(), sp.merge_localizations(table)
    assert merged["tag"].tolist() == ["a", "farther", "after a gap"]
    np.testing.assert_allclose(merged.iloc[0, :5].tolist(), [0, 5.06, 5, 400, 125**-0.5])
    assert sp.merge_localizations(table, max_gap=1)["detections"].tolist() == [3, 1]
    assert len(sp.merge_localizations(table.assign(channel=[0, 1, 2, 3]))) == 4
    pd.testing.assert_frame_equal(table, before)
    assert not table.attrs


def test_filter():
    table = pd.DataFrame(
        {
            "frame": range(4),
            "y": 0,
            "x": 0,
            "photons": [1, 2, 3, 4],
            "split": [False, False, True, False],
        }
    )
    assert sp.filter_localizations(table, photons=(2, None), frame=(0, 2))["frame"].tolist() == [
        1,
        2,
    ]
    assert sp.filter_localizations(table, keep_split=False)["frame"].tolist() == [0, 1, 3]
    with pytest.raises(ValueError, match="no column uncertainty"):
        sp.filter_localizations(table, uncertainty=(0, 1))


@pytest.mark.parametrize("method", ["gaussian", "histogram"])
def test_render_conserves_counts_and_keeps_positions(rng, method):
    table = blinks(rng, np.zeros(500, int), 0.3, size=10)
    table.attrs = {"shape": (1, 9, 10), "pixel_size": 108}
    assert sp.render_localizations(table, 13, method=method).sum() == pytest.approx(500)
    one = pd.DataFrame({"frame": [0, 0], "y": [3.25, 9], "x": [5.85, 9], "uncertainty": 0.2})
    picture = sp.render_localizations(one, 10, method=method, pixel_size=100)[:70]
    places = np.indices(picture.shape)
    np.testing.assert_allclose((places * picture).sum((1, 2)), [37, 63], atol=1e-3)
    assert ((places[0] - 37) ** 2 * picture).sum() == pytest.approx(
        (4 + 1 / 12) * (method == "gaussian"), rel=0.01
    )


def test_ring_correlation_matches_theory(rng):
    """With m visits to a site in each half, the curve is 1 / (1 + exp(4π²σ²q²) / m)."""
    found = sp.fourier_ring_correlation(blinks(rng, np.arange(40_000) // 20, 0.12))
    assert found.resolution == pytest.approx(2 * np.pi * 0.12 / np.sqrt(np.log(6 * 10)), rel=0.05)


def test_neighbour_precision_is_the_scatter_of_repeats(rng):
    first = blinks(rng, np.arange(0, 2000, 2).repeat(30), 0, sites=10**6)
    both = pd.concat([first, first[::2].assign(frame=first["frame"] + 1)])
    both[["y", "x"]] += rng.normal(0, 0.09, (len(both), 2))
    assert sp.nearest_neighbor_precision(both) == pytest.approx(0.09, rel=0.03)
    assert np.isnan(sp.nearest_neighbor_precision(first.assign(frame=first["frame"] // 2)))


@pytest.mark.parametrize("name", ["empty.csv", "empty.hdf5"])
def test_an_empty_table_passes_through_every_step(tmp_path, name):
    table = sp.localize(np.zeros((3, 8, 8)), pixel_size=100)
    table = sp.filter_localizations(sp.merge_localizations(sp.correct_drift(table)), photons=(1, 2))
    sp.write_localizations(table, tmp_path / name)
    table = sp.read_localizations(tmp_path / name)
    np.testing.assert_array_equal(sp.render_localizations(table), np.zeros((80, 80)))
    np.testing.assert_array_equal(sp.estimate_drift(table), np.zeros((3, 2)))
    assert np.isnan(
        [sp.fourier_ring_correlation(table).resolution, sp.nearest_neighbor_precision(table)]
    ).all()
