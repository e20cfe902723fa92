"""What was released keeps working. The files in `released` are simulated, and never remade."""

from pathlib import Path

import numpy as np
import pytest
from interface import public_interface

import napari_subpixel as sp
from napari_subpixel.io.images.reading import open_images
from napari_subpixel.io.tables.drift import read_drift

RELEASED = Path(__file__).parent / "released"
FORMAT_1 = RELEASED / "format-1"


@pytest.mark.parametrize("name", ["interface.txt", *(f"interface-{n}.txt" for n in (2, 3, 4))])
def test_every_released_name_argument_and_flag_is_kept(name):
    assert set((RELEASED / name).read_text().splitlines()) <= set(public_interface())


@pytest.mark.parametrize("name", ["map.tif", "image.ome.tif", "image.ome.zarr", "image.png"])
def test_a_stored_result_opens_whole_and_can_be_repeated(name, command, tmp_path):
    stored = open_images(FORMAT_1 / name)[0]
    assert stored.channel_names == ("red", "near infrared")
    assert "32631" in stored.geo["crs"]
    assert [(axis.scale, axis.origin) for axis in stored.axes[1:]] == [(10, -4999995), (10, 600005)]
    assert stored.provenance["weights"] == [0.01, 0.01]
    command("resolve", FORMAT_1 / "source.tif", tmp_path / name, "--settings", FORMAT_1 / name)
    again = open_images(tmp_path / name)[0]
    np.testing.assert_allclose(again.data[:], stored.data[:], atol=1)


@pytest.mark.parametrize("name", ["table.csv", "table.hdf5"])
def test_a_stored_table_opens_whole(name):
    table = sp.read_localizations(FORMAT_1 / name)
    numbers = table[["frame", "y", "x", "photons", "background", "uncertainty", "sigma"]]
    expected = [[0, 1.25, 2.5, 900, 20, 0.1, 1.2], [3, 7.75, 4, 1500, 21, 0.05, 1.2]]
    np.testing.assert_allclose(numbers, expected, rtol=1e-6)
    assert table["split"].tolist() == [False, True]
    assert table["note"].tolist() == ["=1+1", "007"]
    assert (table.attrs["pixel_size"], table.attrs["shape"]) == (108, (5, 10, 12))


def test_a_stored_sharpening_can_be_repeated(command, tmp_path):
    stored, again = RELEASED / "models-1/sharp.ome.tif", tmp_path / "again.ome.tif"
    command("sharpen", RELEASED / "models-1/source.tif", again, "--settings", stored)
    old, new = (open_images(path)[0] for path in (stored, again))
    assert new.provenance["models"] == old.provenance["models"]
    np.testing.assert_allclose(new.data[:], old.data[:], atol=0.02 * np.ptp(old.data[:]))


@pytest.mark.parametrize("name", ["widefield", "confocal"])
def test_a_stored_deconvolution_in_depth_gives_its_pixels(name, command, tmp_path):
    folder, again = RELEASED / "models-1-depth", tmp_path / "again.ome.tif"
    command("sharpen", folder / "source.ome.tif", again, "--settings", folder / f"{name}.ome.tif")
    old, new = (open_images(path)[0].data[:] for path in (folder / f"{name}.ome.tif", again))
    np.testing.assert_allclose(new, old, atol=1e-3 * np.ptp(old))


@pytest.mark.parametrize(
    ("source", "name"),
    [("models-1/source.tif", "sharp.ome.tif"), ("models-1-depth/source.ome.tif", "depth.ome.tif")],
)
def test_stored_models_of_format_2_give_their_pixels(source, name, command, tmp_path):
    stored, again = RELEASED / "models-2" / name, tmp_path / "again.ome.tif"
    command("sharpen", RELEASED / source, again, "--settings", stored)
    old, new = (open_images(path)[0] for path in (stored, again))
    assert old.provenance["model_format"] == 2
    np.testing.assert_allclose(new.data[:], old.data[:], atol=1e-3 * np.ptp(old.data[:]))


def test_a_stored_drift_opens_whole():
    drift = read_drift(RELEASED / "drift-1/drift.csv", pixel_size=100)
    np.testing.assert_allclose(drift, [[0, 0, 0], [0.25, -0.5, 10], [0.5, -1, 20]])


def test_a_stored_calibration_gives_its_stored_table():
    folder = RELEASED / "calibration-1"
    calibration = sp.BeadCalibration.load(folder / "lens.json")
    assert (calibration.pixel_size, len(calibration.fitted_z)) == (100, 4)
    stored = sp.read_localizations(folder / "table.csv")
    assert stored["out_of_range"].dtype == bool
    table = sp.localize(sp.open_image(folder / "movie.tif"), calibration=calibration)
    np.testing.assert_allclose(table["z"], stored["z"], atol=15)


def test_a_stored_fusion_opens_whole():
    stored = open_images(RELEASED / "fusion-1/fused.ome.tif")[0]
    assert (stored.data.shape, stored.axes[-1].scale) == ((96, 96), 0.5)
    assert (stored.provenance["fusion_format"], stored.provenance["frames"][0]) == (1, "frame 0")
    assert np.shape(stored.provenance["shifts"]) == (4, 2)
