import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage
from simulate import movie

import napari_subpixel as sp
from napari_subpixel import samples


def test_points_lie_on_the_movie(viewer, dock, press, rng):
    counts, _ = movie(rng)
    source = viewer.add_image(counts, scale=(1, 0.1, 0.1), translate=(0, 3, 4), rotate=30)
    message = press(panel := dock("Locate molecules"))
    picture, points = viewer.layers[1:]
    table = sp.localize(counts)
    pd.testing.assert_frame_equal(points.features, table, check_flags=False)
    assert message == f"Found {len(table)} molecules."
    assert panel.estimates.rows["PSF σ"].startswith("1.2")
    assert (source.visible, points.visible, picture.visible) == (True, True, False)
    panel.stages.buttons["Rendering"].native.click()
    assert (source.visible, points.visible, picture.visible) == (False, False, True)
    for row in (0, -1):
        where = source.data_to_world(table[["frame", "y", "x"]].iloc[row])
        np.testing.assert_allclose(points.data_to_world(points.data[row]), where)
    np.testing.assert_allclose(
        picture.data_to_world((479.5, -0.5)), source.data_to_world((0, 47.5, -0.5))[1:]
    )
    assert picture.data.sum() == pytest.approx(len(table), rel=1e-4)


def test_preview_and_region(viewer, dock, press, rng):
    counts, _ = movie(rng)
    viewer.add_image(counts, scale=(1, 2, 2))
    shapes = viewer.add_shapes([[[20, 30], [60, 90]]], shape_type="rectangle")
    viewer.dims.set_current_step(0, 5)
    panel = dock("Locate molecules")
    panel.region.value = shapes
    press(panel, panel.preview_button)
    frame, y, x = viewer.layers[-1].data.T
    assert set(frame) == {5}
    assert 9.4 < y.min() < y.max() < 30.6
    assert 14.4 < x.min() < x.max() < 45.6


def test_channels_and_an_empty_movie(viewer, dock, press, rng):
    viewer.add_image(np.stack([movie(rng, 6)[0], movie(rng, 6)[0]], 1))
    panel = dock("Locate molecules")
    press(panel)
    points = viewer.layers[-1]
    np.testing.assert_array_equal(points.data[:, 1], points.features["channel"])
    assert len(viewer.layers) == 4
    panel.layer.value = viewer.add_image(np.full((6, 20, 20), 100))
    assert press(panel).startswith("No molecules were found.")


def test_from_the_sample_movie_to_a_table_and_a_figure(viewer, dock, press, tmp_path):
    source = viewer.open_sample("napari-subpixel", "molecules")[0]
    press(dock("Locate molecules"))
    raw = viewer.layers[-1]
    before, panel = raw.features.copy(), dock("Analyse molecules")
    assert panel.pixel.number == 100
    assert press(panel).startswith("The largest drift")
    assert panel.plot.visible
    panel.step.value = "Measure resolution"
    assert press(panel).count(" nm") == 2
    panel.step.value = "Merge repeats"
    press(panel)
    merged = viewer.layers[-1].features
    assert merged["detections"].sum() == len(before) > len(merged)
    panel.step.value = "Filter"
    panel.limits["photons"][0].value = "1500"
    kept = (merged["photons"] >= 1500).sum()
    assert panel.count.value.startswith(f"{kept:,} of {len(merged):,}")
    press(panel)
    panel.step.value, panel.bin_size.value = "Render", 8
    press(panel)
    figure = viewer.layers[-1]
    assert figure.data.sum() == pytest.approx(kept, rel=1e-4)
    np.testing.assert_allclose(
        figure.data_to_world((799.5, 799.5)), source.data_to_world((0, 63.5, 63.5))[1:]
    )
    panel.step.value, panel.target.value = "Export table", tmp_path / "out.csv"
    press(panel)
    exported = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(
        exported["x [nm]"], (panel.layer.value.data[:, 2] + 0.5) * 100, atol=1e-4
    )
    assert "exists" in press(panel)
    pd.testing.assert_frame_equal(raw.features, before)


def test_an_imported_table_asks_for_its_pixel_size(viewer, dock, press, tmp_path):
    path = tmp_path / "in.csv"
    path.write_text('"frame","x [nm]","y [nm]"\n1,240,400\n2,800,880\n')
    points = viewer.open(path, plugin="napari-subpixel")[-1]
    np.testing.assert_allclose(points.data_to_world(points.data[0]), [0, 0.4, 0.24])
    panel = dock("Analyse molecules")
    panel.step.value, panel.target.value = "Export table", tmp_path / "out.hdf5"
    assert "pixel size" in press(panel)
    panel.pixel.number = 160
    press(panel)
    np.testing.assert_allclose(sp.read_localizations(tmp_path / "out.hdf5")["x"], [1, 4.5])
    panel.step.value = "Filter"
    press(panel)
    np.testing.assert_allclose(
        viewer.layers[-1].data_to_world(viewer.layers[-1].data[0]), [0, 0.4, 0.24]
    )


def test_two_colours_are_located_aligned_and_drawn_apart(viewer, dock, press):
    movie = samples.molecules().data[:150]
    source = viewer.add_image(np.concatenate([movie, np.roll(movie, 2, 1)], 2))
    locate = dock("Locate molecules")
    locate.colours.value, locate.pixel.number, locate.frames[1].number = "left_right", 100, 119
    press(locate)
    assert [layer.colormap.name for layer in viewer.layers[1:3]] == ["magenta", "green"]
    assert viewer.layers[-1].features["frame"].max() == 119
    assert len(np.unique(viewer.layers[-1].border_color, axis=0)) == 2
    panel = dock("Analyse molecules")
    panel.step.value = "Align colours"
    assert "nm is left" in press(panel)
    middles = viewer.layers[-1].features.groupby("channel")["y"].median()
    assert abs(middles[1] - middles[0]) < 0.5
    panel.step.value = "Check over time"
    press(panel)
    assert [len(axes.lines) for axes in panel.plot.figure.axes] == [2, 2, 2]
    panel.step.value, panel.column.value, panel.other_limits[0].number = "Filter", "channel", 1
    press(panel)
    assert set(viewer.layers[-1].features["channel"]) == {1}
    assert source.data.shape[2] == 128


def test_an_empty_layer_passes_every_step(viewer, dock, press, tmp_path):
    viewer.add_points(ndim=3)
    panel = dock("Analyse molecules")
    panel.pixel.number, panel.target.value = 100, tmp_path / "out.csv"
    panel.origin.value, said = tmp_path / "out.csv", []
    for step in panel.step.choices:
        panel.step.value = step
        said.append(press(panel).split()[0])
    assert said == ["No", "table", "No", "0", "0", "Done.", "FRC", "Wrote", "Opened"]


def test_preview_and_region_with_layers_in_other_units(viewer, dock, press):
    viewer.add_image(np.zeros((9, 9, 9)), scale=(500, 100, 100), units=("ms", "nm", "nm"))
    movie = viewer.add_image(
        samples.molecules().data[:20], scale=(1, 0.1, 0.1), units=("s", "um", "um")
    )
    region = viewer.add_shapes([[[0, 0], [3000, 6400]]], shape_type="rectangle", units="nm")
    viewer.dims.set_current_step(0, 14)
    panel = dock("Locate molecules")
    panel.layer.value, panel.region.value = movie, region
    press(panel, panel.preview_button)
    table = viewer.layers[-1].features
    assert set(table["frame"]) == {7}
    assert 20 < table["y"].max() < 31


def test_from_beads_to_a_cloud_that_is_to_scale(viewer, dock, press, tmp_path):
    beads, film = viewer.open_sample("napari-subpixel", "molecules_in_depth")
    film.data = film.data[:30]
    calibrate, locate = dock("Calibrate 3-D"), dock("Locate molecules")
    calibrate.layer.value, calibrate.target.value = beads, tmp_path / "lens.json"
    assert "Averaged 4" in press(calibrate)
    assert calibrate.plot.visible
    locate.layer.value, locate.calibration.value = film, viewer.layers[-1]
    press(locate)
    (coloured, rings), (cloud,) = viewer.layers[-2:], locate.stages.layers["In 3-D"]
    table = sp.localize(film.data, calibration=tmp_path / "lens.json")
    np.testing.assert_allclose(rings.features["z"], table["z"])
    in_microns = table[["z", "y", "x"]].iloc[-1] * [0.001, 0.1, 0.1]
    np.testing.assert_allclose(cloud.data_to_world(cloud.data[-1]), in_microns)
    assert (film.visible, coloured.visible, viewer.dims.nsteps[0]) == (True, False, 41)
    viewer.dims.ndisplay = 3
    assert [each.visible for each in (film, rings, cloud)] == [False, False, True]
    assert cloud in viewer.layers
    analyse = dock("Analyse molecules")
    analyse.layer.value, analyse.step.value, analyse.view.value = cloud, "Render", "volume"
    analyse.bin_size.value = 50
    press(analyse)
    volume = viewer.layers[-1]
    centre = volume.data_to_world(ndimage.center_of_mass(volume.data))
    inside = table.loc[~table["out_of_range"], ["z", "y", "x"]].mean() * [0.001, 0.1, 0.1]
    np.testing.assert_allclose(centre, inside, atol=0.003)
    analyse.layer.value, analyse.view.value = rings, "points"
    press(analyse)
    assert [each for each in viewer.layers if each.visible] == [viewer.layers[-1]]
    assert len(viewer.layers[-1].data) == (~table["out_of_range"]).sum()


def test_the_copied_command_gives_the_same_table(viewer, dock, press, rng, tmp_path, command):
    tifffile.imwrite(tmp_path / "a.tif", movie(rng)[0])
    viewer.open(tmp_path / "a.tif", plugin="napari-subpixel")
    panel = dock("Locate molecules")
    panel.pixel.number, panel.camera["gain"].number, panel.split.value = 110, 2, False
    press(panel)
    command(*panel.recipe().words(tmp_path / "a.tif", tmp_path / "a.csv"))
    columns, table = ["y", "x", "photons"], sp.read_localizations(tmp_path / "a.csv")
    np.testing.assert_allclose(table[columns], viewer.layers[-1].features[columns], atol=1e-3)
