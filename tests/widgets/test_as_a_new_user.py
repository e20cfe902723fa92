"""What a user does between runs: switching views, selecting, splitting, deleting and saving."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from napari.layers._layer_actions import _duplicate_layer, _project, _split_stack
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QFileDialog
from satellites import PHOTO, sentinel_product, write
from scipy import ndimage

import napari_subpixel as sp
from napari_subpixel import samples

PLUGIN = "napari-subpixel"


@pytest.fixture
def channels(viewer, tmp_path):
    pixels = PHOTO[:2, None, :40, :40].repeat(2, 1).astype("u2")
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "cells.ome.tif", pixels, metadata=metadata)
    return viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)


@pytest.fixture
def scene(viewer, tmp_path):
    path = write(tmp_path / "scene.tif", np.vstack([PHOTO, PHOTO[::-1]])[:, :40, :40], 10)
    return viewer.open(path, plugin=PLUGIN)


def test_the_curtain_survives_every_view(viewer, dock, press, channels, qtbot, monkeypatch):
    viewer.theme, panel = "light", dock("Super-resolve")
    press(panel)

    def halves():
        qtbot.wait(20)
        viewer.scene.camera.zoom = 200
        sides = np.array_split(viewer.screenshot(flash=False)[..., :3], 3, 1)[::2]
        return [side.mean() for side in sides]

    before = halves()
    assert max(before) < 220
    viewer.dims.ndisplay = 3
    viewer.dims.ndisplay = 2
    viewer.reset_view()
    assert max(halves()) < 220
    assert panel.curtain.slider.enabled
    viewer.canvas.grid.enabled = True
    qtbot.waitUntil(lambda: not panel.curtain.slider.enabled)
    viewer.canvas.grid.enabled = False
    qtbot.waitUntil(lambda: panel.curtain.slider.enabled)

    channels[0].visible = False
    panel.curtain.button.native.click()
    viewer.layers.pop()
    assert [each.visible for each in viewer.layers] == [False, True, False, True]
    monkeypatch.setattr("napari_subpixel.widgets.curtain.Clipper", None)
    assert press(panel).startswith("Done")
    assert not panel.curtain.slider.enabled
    viewer.layers.clear()
    panel.curtain.button.native.click()
    assert not viewer.layers


def test_a_products_curtain_shows_bands_that_changed_with_one_stretch(
    viewer, dock, press, tmp_path
):
    viewer.open(sentinel_product(tmp_path), plugin=PLUGIN)
    panel = dock("Super-resolve")
    assert press(panel).splitlines()[0] == "Done."
    before, after = (each for each in viewer.layers if each.visible)
    assert "B8A" in before.name
    assert not np.array_equal(before.data, after.data)
    assert after.data.mean() == pytest.approx(before.data.mean(), rel=0.02)
    table = panel.findings.table
    assert [table.item(row, 0).text() for row in range(5)] == ["B1", "B2", "B3", "B4", "B8A"]
    assert "B8A" not in panel.message.value


def test_the_menu_follows_the_selection_but_not_its_own_result(
    viewer, dock, press, tmp_path, scene
):
    classes = viewer.open(write(tmp_path / "SCL.tif", np.ones((40, 40)), 10), plugin=PLUGIN)[0]
    panel = dock("Super-resolve")
    assert (panel.layer.value, panel.layer.choices[-1]) == (scene[0], classes)
    other = viewer.add_image(PHOTO[0, :30, :30], name="a" * 40 + " the second")
    assert panel.layer.value is other
    assert panel.layer.current_choice.endswith("the second")
    press(panel)
    assert panel.layer.value is other
    viewer.layers.selection.active = scene[1]
    assert (panel.layer.value, panel.message.value) == (scene[0], "")


def test_duplicates_and_projections_are_no_channels(viewer, dock, press, channels):
    for action in (_duplicate_layer, _project):
        viewer.layers.selection.active = channels[0]
        action(viewer.layers)
    viewer.layers.selection.active, count = channels[1], len(viewer.layers)
    press(dock("Super-resolve"))
    assert [each.name for each in viewer.layers[count:]] == [f"{c.name} ×2" for c in channels]


def test_a_band_that_was_split_off_is_sharpened_alone(viewer, dock, press, scene):
    viewer.layers.selection.active = scene[0]
    _split_stack(viewer.layers)
    viewer.layers.selection.active = viewer.layers[-1]
    assert press(dock("Super-resolve")).startswith("Done")
    assert viewer.layers[-1].data.shape == (80, 80)


def test_a_result_and_its_composite_are_saved_as_bands(
    viewer, dock, press, scene, tmp_path, monkeypatch
):
    panel = dock("Super-resolve")
    press(panel)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.tif"), ""))
    assert press(panel, panel.saver.button).startswith("Wrote")
    viewer.layers[-2].save(str(tmp_path / "b.tif"), plugin=PLUGIN)
    for name in ("a.tif", "b.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert (file.crs, file.res) == ("EPSG:32631", (5, 5))
            np.testing.assert_array_equal(file.read(), viewer.layers[-1].data)


def test_a_preview_lets_go_of_a_deleted_layer(viewer, dock, press, qtbot):
    panel = dock("Super-resolve")
    alive = weakref.ref(viewer.add_image(PHOTO[0, :40, :40].copy()).data)
    press(panel, panel.preview_button)
    viewer.layers.clear()
    # napari's own controls hold the layer until Qt has deleted them.
    for _ in range(3):
        qtbot.wait(20)
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()
    assert alive() is None


def test_hiding_a_floating_dock_does_not_cancel(viewer, wait):
    viewer.add_image(PHOTO[0, :40, :40])
    holder, panel = viewer.window.add_plugin_dock_widget(PLUGIN, "Super-resolve")
    holder.setFloating(True)
    panel.run_button.native.click()
    holder.hide()
    assert wait(panel).startswith("Done")


def test_an_error_is_coloured_and_names_its_field_and_unfolds_it(viewer, dock, press):
    viewer.add_image(PHOTO[:, :40, :40])
    panel = dock("Super-resolve")
    panel.z_step.value = "0.2"
    assert press(panel).startswith("“Step (nm)” is in nm")
    assert not panel.sections["Depth"].native.isHidden()
    assert "color" in panel.message.native.styleSheet()


def test_a_table_opens_rendered_on_its_movie_in_one_unit(viewer, dock, tmp_path, rng):
    movie = viewer.add_image(np.zeros((9, 20, 20)), scale=(0.05, 1, 1), units=("s", "px", "px"))
    table = pd.DataFrame(rng.uniform(2, 18, (900, 2)), columns=["y", "x"])
    table = table.assign(frame=np.arange(900) // 100, photons=np.arange(900.0))
    sp.write_localizations(table, tmp_path / "a.csv", pixel_size=130)
    picture, points = viewer.open(tmp_path / "a.csv", plugin=PLUGIN)
    assert picture.data.sum() == pytest.approx(900, rel=0.05)
    assert viewer.layers.extent.units is not None
    np.testing.assert_allclose(points.scale, movie.scale)
    assert viewer.canvas.overlays.scale_bar.visible

    panel = dock("Analyse molecules")
    panel.step.value = "Filter"
    panel.histograms.selectors["photons"].onselect(100, 399)
    assert panel.count.value == "300 of 900 pass."


def test_a_pixel_size_that_is_entered_gives_the_scale_bar(viewer, dock, press):
    movie = viewer.add_image(samples.molecules().data[:8, :32, :32])
    panel = dock("Locate molecules")
    for size in (160, 100):
        panel.pixel.number = size
        press(panel)
        for layer in (each for each in viewer.layers if each.ndim == 3):
            assert layer.scale[-1] == pytest.approx(size / 1000)
    assert str(movie.units[-1]) == "micrometer"
    assert viewer.layers.extent.units is not None


def test_a_table_with_depths_opens_on_the_frames_of_a_movie(viewer, tmp_path, rng):
    table = pd.DataFrame(rng.uniform(2, 18, (90, 3)), columns=["z", "y", "x"])
    sp.write_localizations(
        table.assign(frame=np.arange(90) // 10), tmp_path / "a.csv", pixel_size=130
    )
    assert viewer.open(tmp_path / "a.csv", plugin=PLUGIN)[-1].axis_labels == ("z", "y", "x")
    viewer.layers.clear()
    viewer.add_image(np.zeros((9, 20, 20)))
    points = viewer.open(tmp_path / "a.csv", plugin=PLUGIN)[-1]
    assert viewer.layers.extent.units is not None
    np.testing.assert_array_equal(points.data[:, 0], np.arange(90) // 10)
    np.testing.assert_allclose(points.features["z"], table["z"], atol=0.01)


def test_a_few_molecules_in_a_wide_field_show_on_the_screen(viewer, tmp_path, rng):
    table = pd.DataFrame(rng.uniform(0, 300, (40, 2)), columns=["y", "x"])
    sp.write_localizations(
        table.assign(frame=0, uncertainty=0.1), tmp_path / "a.csv", pixel_size=100
    )
    viewer.open(tmp_path / "a.csv", plugin=PLUGIN)[-1].visible = False
    viewer.canvas.overlays.scale_bar.visible = False
    viewer.reset_view()
    assert ndimage.label(viewer.screenshot(flash=False)[..., 0] > 100)[1] >= 36


def test_a_lone_channel_does_not_take_the_slider_of_time(viewer, tmp_path):
    sizes = {"axes": "TCZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((3, 2, 5, 8, 9), "u1"), metadata=sizes)
    cube = sp.open_image(tmp_path / "a.ome.tif")
    sp.save_image(cube.isel(c=[0]), tmp_path / "a.ome.zarr")
    assert viewer.open(tmp_path / "a.ome.zarr", plugin=PLUGIN)[0].axis_labels == tuple("tzyx")


def test_compare_never_scores_a_layer_against_itself(viewer, dock, press, photo):
    truth, noisy = viewer.add_image(photo), viewer.add_image(photo + 0.1)
    panel = dock("Compare with a reference")
    assert (panel.reference.value, panel.result.value) == (truth, noisy)
    panel.result.value = truth
    assert "same layer" in press(panel)


def test_segment_suggests_land_cover_for_a_scene_and_its_labels_line_up(viewer, dock, qtbot):
    viewer.open_sample(PLUGIN, "landscape")
    panel = dock("Segment")
    assert panel.method.value == "kmeans"
    inputs = (panel.layer, panel.method, panel.classes, panel.factor)
    qtbot.waitUntil(lambda: len({each.native.x() for each in inputs}) == 1)
    viewer.layers.clear()
    viewer.open_sample(PLUGIN, "nuclei")
    assert panel.method.value == "threshold"
