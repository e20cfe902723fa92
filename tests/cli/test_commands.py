import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import yaozarrs
from PIL import Image
from simulate import blocks, movie

import napari_subpixel as sp


def test_demo_without_a_display_writes_files(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_subpixel.cli.demo._has_display", lambda: False)
    command("demo")
    assert np.std(Image.open("subpixel-demo/before-after.png")) > 20
    assert tifffile.imread("subpixel-demo/nuclei.ome.tif").shape == (1024, 1024)
    assert len(sp.read_localizations("subpixel-demo/molecules.csv")) == pytest.approx(
        200 * 90, rel=0.05
    )


def test_from_a_movie_to_a_figure(tmp_path, rng, command, refusal):
    counts = movie(rng)[0]
    tifffile.imwrite(tmp_path / "bare.tif", counts, imagej=True)
    tifffile.imwrite(
        tmp_path / "in.tif", counts, imagej=True, resolution=(8, 8), metadata={"unit": "um"}
    )
    assert "--pixel-size" in refusal("localize", tmp_path / "bare.tif", tmp_path / "t.csv")
    assert "PSF σ       1.2" in command("localize", tmp_path / "in.tif", tmp_path / "t.csv")
    table = sp.localize(counts, pixel_size=125)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "t.csv")["y [nm]"], (table["y"] + 0.5) * 125, atol=1e-4
    )
    steps = ["--merge", "--photons", 1000, "inf"]
    assert "FRC" in command("table", tmp_path / "t.csv", tmp_path / "t.hdf5", *steps, "--measure")
    expected = sp.filter_localizations(sp.merge_localizations(table), photons=(1000, None))
    np.testing.assert_allclose(
        sp.read_localizations(tmp_path / "t.hdf5")["x"], expected["x"], atol=1e-4
    )
    command("render", tmp_path / "t.csv", tmp_path / "figure.tif", *steps, "--bin-size", 25)
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "figure.tif"), sp.render_localizations(expected, 25), atol=1e-4
    )
    assert "--overwrite" in refusal("table", tmp_path / "t.hdf5", tmp_path / "t.csv")


def test_no_molecules_is_said_plainly(tmp_path, command):
    tifffile.imwrite(tmp_path / "in.tif", np.full((5, 20, 20), 100, "u2"))
    assert "No molecules" in command(
        "localize",
        tmp_path / "in.tif",
        tmp_path / "t.csv",
        "--pixel-size",
        100,
        "--drift",
        "--merge",
    )
    assert pd.read_csv(tmp_path / "t.csv").empty


def test_segment_and_compare(tmp_path, rng, command):
    truth = blocks(rng)
    seen = sp.simulate_acquisition(
        np.stack([truth, 3 * truth]), 2, channel_axis=0, noise_sigma=0.02
    )
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, 3, 0, -0.5, 50)}
    with rasterio.open(
        source := tmp_path / "in.tif", "w", count=2, height=48, width=48, dtype="float32", **place
    ) as file:
        file.write(seen)
    for name in ("map.tif", "map.ome.zarr"):
        command(
            "segment",
            source,
            tmp_path / name,
            "--method",
            "kmeans",
            "--n-classes",
            2,
            "--factor",
            2,
        )
    yaozarrs.validate_zarr_store(tmp_path / "map.ome.zarr")
    with rasterio.open(source) as before, rasterio.open(tmp_path / "map.tif") as after:
        assert (after.bounds, after.crs) == (before.bounds, before.crs)
        assert (after.read(1) == truth + 1).mean() > 0.995
    assert (
        command("compare", tmp_path / "map.tif", tmp_path / "map.ome.zarr") == "jaccard: 1.0000\n"
    )
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("resolve in.tif out.tif --factor 2.5", "factor must be a whole number"),
        ("resolve in.tif out.tif --factor two", "--factor"),
        ("resolve in.tif out.tif --weight -1", "weight"),
        ("resolve in.tif out.gif", "no known ending"),
        ("resolve in.tif out.png", "PNG cannot hold"),
        ("resolve gone.tif out.tif", "gone.tif does not exist"),
        ("resolve in.tif out.tif --settings in.tif", "holds no settings"),
        ("localize in.tif out.csv --pixel-size 100 --gain 0", "gain must be positive"),
        ("localize in.tif out.csv --pixel-size 100 --photons 5 1", "swap"),
        ("segment in.tif out.tif --method magic", "method must be one of"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(tmp_path, monkeypatch, refusal, arguments, said):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", np.eye(9))
    assert said in refusal(*arguments.split())
    assert len(list(tmp_path.iterdir())) == 1
