"""What users see of channels, bands and results, and how they repeat a run."""

import shlex

import numpy as np
import pytest
import rasterio
import tifffile
from qtpy.QtWidgets import QApplication

import napari_subpixel as sp
from napari_subpixel.widgets.curtain import profile
from napari_subpixel.widgets.warming import warm_up

PLUGIN = "napari-subpixel"


@pytest.fixture
def cells(tmp_path, photo, rng):
    pixels = rng.poisson(500 * np.stack([photo[:48, :48], photo[48:96, :48]])).astype("u2")
    names = {"Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "my cells.ome.tif", pixels, metadata={"axes": "CYX"} | names)
    return tmp_path / "my cells.ome.tif"


def test_channels_open_as_layers_and_one_run_does_them_all(viewer, dock, press, cells, tmp_path):
    layers = viewer.open(cells, plugin=PLUGIN)
    assert [(e.name, e.blending) for e in layers] == [("DAPI", "additive"), ("GFP", "additive")]
    assert layers[0].colormap != layers[1].colormap
    assert viewer.canvas.overlays.scale_bar.visible
    panel = dock("Super-resolve")
    press(panel, panel.preview_button)
    assert [each.name for each in viewer.layers[2:]] == ["DAPI preview", "GFP preview"]
    assert [line[:4] for line in press(panel).splitlines()] == ["Done", "DAPI", "GFP:"]
    viewer.layers.selection = viewer.layers[2:]
    viewer.layers.save(str(tmp_path / "both.ome.tif"), selected=True, plugin=PLUGIN)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "both.ome.tif"), sp.sharpen(sp.open_image(cells))
    )
    assert list(sp.open_image(tmp_path / "both.ome.tif").c) == ["DAPI", "GFP"]


def test_a_movie_that_calls_its_frames_channels_opens_as_a_movie(viewer, tmp_path, rng):
    tifffile.imwrite(tmp_path / "a.tif", rng.integers(0, 9, (30, 20, 20), "u2"), imagej=True)
    assert viewer.open(tmp_path / "a.tif", plugin=PLUGIN)[0].axis_labels == ("t", "y", "x")


def test_bands_and_their_result_are_shown_in_colour(viewer, dock, press, tmp_path, photo):
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 40, 40, 6, dtype="float64", **grid
    ) as file:
        file.write(np.stack([photo[10 * n : 10 * n + 40, :40] for n in range(6)]))
    bands, before = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    panel = dock("Super-resolve")
    assert panel.layer.choices == (bands,)
    press(panel)
    after, result = viewer.layers[2:]
    assert (before.rgb, after.rgb, result.data.shape) == (True, True, (6, 80, 80))
    np.testing.assert_allclose(after.data.mean((0, 1)), before.data.mean((0, 1)), rtol=0.05)


def test_the_curtain_shows_each_on_its_side(viewer, dock, press, photo):
    source = viewer.add_image(photo[:60, :60], colormap="red", blending="additive", rotate=10)
    panel = dock("Super-resolve")
    press(panel)
    result = viewer.layers[-1]
    result.colormap, viewer.scene.camera.zoom = "green", 40

    def lit():
        halves = np.array_split(viewer.screenshot(flash=False)[..., :2], 3, 1)[::2]
        return [(half.mean((0, 1)) > 5).tolist() for half in halves]

    assert lit() == [[True, False], [False, True]]
    panel.curtain.slider.value = 100
    assert lit() == [[True, False]] * 2
    panel.curtain.drawn.value = False
    assert lit() == [[False, True]] * 2
    viewer.layers.remove(result)
    assert source.visible
    panel.curtain.drawn.value = True
    press(panel)
    press(panel)
    viewer.layers[-1].colormap = "green"
    assert [each.visible for each in viewer.layers] == [True, False, True]
    viewer.window.remove_dock_widget(panel.native)
    assert lit() == [[False, True]] * 2


def test_the_profile_follows_its_line(viewer, dock, press):
    ramp = np.add.outer(np.arange(40.0), 100 * np.arange(50))
    source = viewer.add_image(np.stack([ramp, 0 * ramp] * 9), scale=(1, 2, 2), translate=(0, 5, 9))
    viewer.dims.set_current_step(0, 2)
    np.testing.assert_allclose(profile(viewer, source, (9, 11), (9, 17))[[0, -1]], [102, 402])
    panel = dock("Super-resolve")
    press(panel)
    panel.curtain.button.native.click()
    viewer.layers[-1].data = [np.array([[25, 29], [25, 49]])]
    for curve in panel.curtain.plot.figure.axes[0].lines:
        np.testing.assert_allclose(curve.get_ydata()[[0, -1]], [1010, 2010], rtol=0.02)


def test_a_float_rgb_result_has_its_sources_thumbnail(viewer, dock, press, photo):
    source = viewer.add_image((255 * np.dstack([photo[:64, :64]] * 3)).astype("u1"))
    press(dock("Super-resolve"))
    ours, theirs = (each.thumbnail[..., :3].mean() for each in (viewer.layers[-1], source))
    assert ours == pytest.approx(theirs, rel=0.1)


@pytest.mark.parametrize("look", ["auto", "tv"])
def test_what_is_copied_gives_what_run_gave(viewer, dock, press, cells, command, look):
    viewer.open(cells, plugin=PLUGIN)
    panel = dock("Super-resolve")
    panel.look.value, panel.factor.value, panel.smoothing.value = look, 3, 4
    press(panel)
    panel.repeat["copy"]["command"].native.click()
    _, *words = shlex.split(QApplication.clipboard().text().replace("\\", "/"))
    command(*words)
    expected = np.stack([each.data for each in viewer.layers[2:]])
    np.testing.assert_allclose(tifffile.imread(words[2]), expected, rtol=1e-5)
    panel.repeat["copy"]["Python"].native.click()
    exec(QApplication.clipboard().text(), names := {})
    np.testing.assert_allclose(names["result"], expected, rtol=1e-5)


def test_a_folder_is_done_file_by_file_and_a_bad_one_is_named(viewer, dock, press, cells):
    viewer.open(cells, plugin=PLUGIN)
    (cells.parent / "broken.tif").write_bytes(cells.read_bytes()[:300])
    panel = dock("Segment")
    panel.flatten.value, panel.repeat["folder"].value = False, cells.parent
    message = press(panel, panel.repeat["run"])
    assert message.startswith("Wrote 1 of 2")
    assert "broken.tif: error" in message
    labels = tifffile.imread(cells.parent / "subpixel-segment/my cells.tif")
    np.testing.assert_array_equal(labels, sp.segment(sp.open_image(cells)))


def test_warming_up_runs_its_job():
    assert warm_up("sharpen").wait() == 0
