import dask.array as da
import numpy as np
import pandas as pd
import pytest
from simulate import jaccard, matched, movie

import napari_subpixel as sp

COLUMNS = [
    "frame",
    "y",
    "x",
    "photons",
    "background",
    "uncertainty",
    "sigma",
    "split",
    "chi_square",
    "fiducial",
    "too_dense",
]


@pytest.mark.parametrize("sigma", [0.9, 1.2, 2.2])
def test_molecules_and_camera_are_found_with_nothing_given(rng, sigma):
    counts, truth = movie(rng, 20, int(60 / sigma**2), sigma=sigma)
    table = sp.localize(counts)
    found, true = matched(table, truth)
    estimates = table.attrs["estimates"][0]
    assert list(table) == COLUMNS
    assert jaccard(table, truth) > 0.88
    assert estimates["psf_sigma"] == pytest.approx(sigma, rel=0.03)
    assert estimates["gain"] == pytest.approx(2, rel=0.2)
    assert np.median(found["photons"] * estimates["gain"] / true["photons"]) == pytest.approx(
        2, rel=0.03
    )
    assert not table["split"].any()


@pytest.mark.parametrize(("count", "spread"), [(8, 0.6), (50, 0.6), (100, 0.08)])
def test_uncertainty_is_the_real_scatter(rng, count, spread):
    counts, truth = movie(rng, 1500 // count, count, spread=spread)
    found, true = matched(sp.localize(counts), truth)
    errors = (found[["y", "x"]] - true[["y", "x"]]).to_numpy() / found[["uncertainty"]].to_numpy()
    assert np.percentile(np.abs(errors), 68.3) == pytest.approx(1, rel=0.2)
    eighths = np.histogram(found[["y", "x"]] % 1, 8, (0, 1))[0]
    assert eighths.max() < 1.2 * eighths.mean()


def test_coincident_molecules_are_split_where_they_are_alike(rng):
    counts, truth = movie(rng, 15, 130, spread=0.08)
    table = sp.localize(counts)
    assert table["split"].any()
    assert jaccard(table, truth) > max(
        0.95, jaccard(sp.localize(counts, split=False), truth) + 0.05
    )


def test_emccd_noise_is_told_from_a_given_gain(rng):
    counts, truth = movie(rng, camera=lambda mean: 100 + rng.gamma(rng.poisson(mean), 5))
    table = sp.localize(counts, gain=5, offset=100)
    found, true = matched(table, truth)
    assert "as on an EMCCD" in table.attrs["estimates"][0]["notes"][0]
    assert jaccard(table, truth) > 0.85
    assert np.median(found["photons"] / true["photons"]) == pytest.approx(1, rel=0.03)
    assert found["background"].median() == pytest.approx(40, rel=0.1)


def test_background_may_vary_over_space_and_time(rng):
    y, x = np.indices((64, 64))

    def glow(frame):
        return (40 + 3 * x + 150 * np.exp(-((y - 30) ** 2 + (x - 20) ** 2) / 600)) / (1 + frame / 6)

    counts, truth = movie(rng, shape=(64, 64), background=glow)
    table = sp.localize(counts, gain=2, offset=100)
    assert jaccard(table, truth) > 0.9
    places = table[["y", "x"]].round().clip(0, 63).astype(int)
    true = [
        glow(frame)[i, j] for frame, i, j in zip(table["frame"], places.y, places.x, strict=True)
    ]
    assert np.median(np.abs(table["background"] / true - 1)) < 0.06


@pytest.mark.parametrize("frames", [1, 16])
def test_hot_saturated_and_missing_pixels_make_no_molecules(rng, frames):
    counts, truth = movie(rng, frames, 10)
    counts[:, 5::9, 4::9] += rng.integers(150, 3000, (5, 5), np.uint16)
    counts[:, 20:24, 33:37] = counts[:, 40, 10] = 65535
    table = sp.localize(np.ma.masked_array(counts, np.indices(counts.shape)[2] > 44))
    hits = len(matched(table, truth, 2)[0])
    assert hits >= max(0.97 * len(table), 0.7 * len(truth))


def test_scmos_maps_remove_the_fixed_pattern(rng):
    shape = (48, 48)
    maps = {
        "offset": rng.normal(300, 40, shape),
        "gain": rng.uniform(1, 3, shape),
        "read_noise": rng.choice([2, 60], shape, p=[0.95, 0.05]),
    }
    counts, truth = movie(
        rng,
        camera=lambda m: (
            maps["gain"] * rng.poisson(m) + rng.normal(maps["offset"], maps["read_noise"])
        ),
    )
    assert jaccard(sp.localize(counts, **maps), truth) > max(
        0.88, jaccard(sp.localize(counts), truth) + 0.05
    )


def test_result_does_not_depend_on_chunks_and_input_is_untouched(rng):
    counts, _ = movie(rng)
    counts.setflags(write=False)
    pd.testing.assert_frame_equal(
        sp.localize(da.from_array(counts.astype(">u2"), (5, 13, 48))), sp.localize(counts)
    )


def test_a_large_single_frame_has_no_seams(rng):
    counts, truth = movie(rng, 1, 1400, shape=(400, 230))
    table = sp.localize(counts[0])
    assert jaccard(table, truth) > 0.92
    assert jaccard(*(t[(t["x"] - 114.5).abs() < 8] for t in (table, truth))) > 0.85


def test_channels_and_regions(rng):
    first, second = movie(rng)[0], movie(rng, sigma=1.6)[0]
    table = sp.localize(np.stack([first, second], -1), channel_axis=-1)
    np.testing.assert_array_equal(table.query("channel == 1")[COLUMNS], sp.localize(second))
    region = np.zeros((48, 48))
    region[25:, 30:] = 1
    assert (
        jaccard(
            sp.localize(first, region=region), sp.localize(first).query("y > 24.5 and x > 29.5")
        )
        > 0.9
    )


def test_on_the_grid_cel0_is_sparser_than_l1(rng):
    counts, truth = movie(rng, 4)
    cel0, l1 = (sp.localize(counts, refine=False, penalty=p, factor=2) for p in ("cel0", "l1"))
    assert set(cel0["x"] % 1) == {0.25, 0.75}
    assert jaccard(cel0, truth) > jaccard(l1, truth)


def test_threshold_rules(rng):
    counts, truth = movie(rng)
    assert jaccard(sp.localize(counts, threshold="whiteness"), truth) > 0.8
    assert len(sp.localize(counts, threshold=40)) < 0.8 * len(truth)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_movies_units_do_not_matter(rng, unit):
    counts, truth = movie(rng)
    assert jaccard(sp.localize(counts * unit), truth) > 0.88


@pytest.mark.parametrize("value", [0, 100, np.nan])
def test_a_blank_movie_gives_an_empty_table(value):
    table = sp.localize(np.full((5, 20, 20), value))
    assert (list(table), len(table)) == (COLUMNS, 0)


def test_noise_below_the_offset_makes_almost_no_molecules(rng):
    assert len(sp.localize(rng.normal(100, 3, (40, 48, 48)), offset=100, gain=2)) < 10


@pytest.mark.parametrize(
    ("named", "arguments"),
    [
        ("gain", {"gain": 0}),
        ("gain", {"gain": np.zeros((9, 9))}),
        ("offset", {"offset": np.ones((3, 3))}),
        ("psf_sigma", {"psf_sigma": -1}),
        ("threshold", {"threshold": "low"}),
        ("region", {"region": np.zeros((9, 9))}),
        ("channel_axis", {"movie": np.ones((2, 2, 9, 9))}),
        ("channel_axis", {"movie": np.ones((9, 9, 3))}),
    ],
)
def test_bad_arguments_are_named(named, arguments):
    with pytest.raises(ValueError, match=named):
        sp.localize(**{"movie": np.ones((2, 9, 9))} | arguments)
