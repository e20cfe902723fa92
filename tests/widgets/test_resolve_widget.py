import re
import subprocess
import sys
import threading

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_subpixel as sp
from napari_subpixel.widgets import demo

TURNED = {
    "scale": (0.5, 0.2),
    "translate": (30, -7),
    "rotate": 25,
    "shear": [0.2],
    "affine": [[0.9, 0.3, 5], [-0.2, 1.1, 2], [0, 0, 1]],
}


def assert_on_top(result, source, zooms):
    """The outer corners of the first and last pixels are the same places in the world."""
    shape = np.array(source.data.shape[: source.ndim])
    for corner in (0 * shape, shape, shape * (np.arange(len(shape)) % 2)):
        there = result.data_to_world(corner * zooms - 0.5)
        np.testing.assert_allclose(there, source.data_to_world(corner - 0.5), atol=1e-6)


@pytest.mark.parametrize("placement", [{}, TURNED, {"scale": (-2, 3)}])
def test_run_adds_the_functions_result_exactly_on_top(viewer, dock, press, photo, placement):
    look = {
        "colormap": "green",
        "contrast_limits": (0.1, 0.8),
        "units": "um",
        "axis_labels": ("a", "b"),
    }
    source = viewer.add_image(photo[:60, :80].astype("f4"), **look, **placement)
    panel = dock("Super-resolve")
    panel.factor.value, panel.look.value = 3, "tv"
    assert press(panel).startswith("Done")
    result, report = viewer.layers[-1], sp.super_resolve_with_report(source.data, 3)
    np.testing.assert_array_equal(result.data, report.image)
    assert_on_top(result, source, 3)
    for name in ("colormap", "contrast_limits", "units", "axis_labels"):
        assert getattr(result, name) == getattr(source, name)
    assert result.metadata["subpixel"]["weights"] == report.weights
    assert result.metadata["subpixel"]["settings"]["factor"] == 3


@pytest.mark.parametrize(
    ("shape", "options", "axis", "zooms"),
    [
        ((40, 50, 3), {"rgb": True}, 2, (2, 2)),
        ((2, 40, 50), {}, 0, (1, 2, 2)),
        ((40, 50, 6), {}, 2, (2, 2, 1)),
        ((3, 40, 50), {"axis_labels": ("z", "y", "x")}, None, (1, 2, 2)),
        ((20, 2, 24, 24), {}, 1, (1, 1, 2, 2)),
    ],
)
def test_channel_axis_is_guessed(viewer, dock, press, rng, shape, options, axis, zooms):
    source = viewer.add_image(rng.integers(0, 255, shape, np.uint8), **options)
    panel = dock("Super-resolve")
    assert panel.channel_axis.value == axis
    press(panel)
    np.testing.assert_array_equal(
        viewer.layers[-1].data, sp.sharpen(source.data, channel_axis=axis)
    )
    assert_on_top(viewer.layers[-1], source, np.array(zooms))


def test_preview_shows_what_run_would_and_follows_the_slider(viewer, dock, press, wait):
    stack = np.stack([data.camera(), data.moon(), data.brick()])
    source = viewer.add_image(stack, axis_labels="zyx", scale=(2, 0.5, 0.5))
    viewer.dims.set_current_step(0, 2)
    panel = dock("Super-resolve")
    press(panel, panel.preview_button)
    preview = viewer.layers[-1]
    for notch in (3, 6, 8):
        panel.smoothing.value = notch
    wait(panel)
    assert list(viewer.layers) == [source, preview]
    half = np.array([0, 0.5, 0.5])
    z, y, x = np.rint((source.world_to_data(preview.translate) + half) * [1, 2, 2] - half).astype(
        int
    )
    whole = sp.sharpen(stack, strength=1 / 4)[z, y:, x:][
        : preview.data.shape[1], : preview.data.shape[2]
    ]
    assert (z, preview.data.shape[0]) == (2, 1)
    assert np.abs(whole - preview.data[0])[20:-20, 20:-20].mean() < 0.1
    press(panel)
    assert preview not in viewer.layers


def test_errors_are_sentences_and_the_widget_goes_on(viewer, dock, press, photo):
    panel = dock("Super-resolve")
    assert press(panel) == "Open an image first, and choose its layer."
    viewer.add_image(photo)
    panel.look.value, panel.weight.value = "tv", "-1"
    assert press(panel).startswith("“Weight” must be")
    panel.weight.value, panel.blur.way.value = "", "wavelength and NA"
    assert "no pixel size" in press(panel)
    panel.blur.pixel.number = 100
    assert press(panel).startswith("Done")
    assert viewer.layers[-1].metadata["subpixel"]["settings"]["psf_sigma"] == pytest.approx(0.78)


def test_a_failure_in_the_worker_is_reported(viewer, dock, press, photo):
    def fragile(block):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("the disk went away")
        return block

    lazy = da.from_array(photo).map_blocks(fragile, dtype=float)
    with dask.config.set(scheduler="synchronous"):
        viewer.add_image(lazy, contrast_limits=(0, 1), cache=False)
        assert press(dock("Super-resolve")) == "The run failed: the disk went away"


@pytest.fixture
def long_run(viewer, dock, rng):
    viewer.add_image(rng.random((40, 400, 400), np.float32))
    panel = dock("Super-resolve")
    panel.look.value = "l0"
    panel.run_button.native.click()
    return panel


def test_cancel_stops_the_run_and_no_second_one_starts(viewer, long_run, wait):
    first = long_run.run
    long_run.start(long_run.work)
    assert long_run.run is first
    assert not long_run.run_button.enabled
    long_run.cancel_button.native.click()
    assert wait(long_run) == "Cancelled."
    assert first.share < 0.5
    assert len(viewer.layers) == 1
    assert long_run.run_button.enabled


def test_closing_the_dock_stops_the_run(viewer, long_run, qtbot):
    run = long_run.run
    viewer.window.remove_dock_widget(long_run.native)
    qtbot.waitUntil(lambda: run.ended, timeout=120_000)
    assert run.cancelled
    assert len(viewer.layers) == 1


def test_quitting_during_a_run_ends_the_process():
    script = """
import napari, numpy as np, time
viewer = napari.Viewer()
viewer.add_image(np.random.default_rng(0).random((600, 400, 400), np.float32))
panel = viewer.window.add_plugin_dock_widget("napari-subpixel", "Super-resolve")[1]
panel.look.value, panel.factor.value = "l0", 1
panel.start(panel.work)
while panel.run.share <= 0.1 and not panel.run.ended:
    time.sleep(0.05)
assert not panel.run.ended
viewer.close()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr


def test_source_may_be_deleted_during_a_run(viewer, dock, wait, photo):
    source = viewer.add_image(photo, **TURNED)
    panel = dock("Super-resolve")
    panel.run_button.native.click()
    viewer.layers.remove(source)
    wait(panel)
    assert_on_top(viewer.layers[0], source, 2)


@pytest.mark.parametrize("view", ["3-D", "transposed", "from the side"])
def test_other_views(viewer, dock, press, photo, view):
    source = viewer.add_image(np.stack([photo[:50, :70]] * 3), axis_labels="zyx")
    viewer.dims.ndisplay = 3 if view == "3-D" else 2
    viewer.dims.order = {"transposed": (0, 2, 1), "from the side": (1, 0, 2)}.get(view, (0, 1, 2))
    panel = dock("Super-resolve")
    assert ("needs the 2-D view" in press(panel, panel.preview_button)) == (view != "transposed")
    press(panel)
    press(panel)
    assert len(viewer.layers) == 3
    assert_on_top(viewer.layers[2], source, np.array([1, 2, 2]))


@pytest.mark.parametrize("rgb", [False, True])
def test_multiscale_goes_through_a_store_that_is_announced(viewer, dock, press, tmp_path, rgb):
    full = np.tile(data.astronaut()[:90] if rgb else data.camera()[:90], (1, 2, 1)[: 2 + rgb])
    source = viewer.add_image([full, full[::2, ::2]], name="a/b", **TURNED)
    panel = dock("Super-resolve")
    panel.folder.value, panel.residual.value = tmp_path, True
    announced = panel.size_note.value
    press(panel)
    result = viewer.layers[1]
    assert f"MB at {result.metadata['subpixel']['store']}" in announced
    assert result.multiscale
    np.testing.assert_array_equal(result.data[0], sp.sharpen(full, channel_axis=2 if rgb else None))
    assert_on_top(result, source, 2)
    reopened = viewer.open(result.metadata["subpixel"]["store"], plugin="napari-subpixel")[0]
    assert_on_top(reopened, source, 2)


def test_guide_residuals_and_plots(viewer, dock, press, photo):
    coarse = viewer.add_image(sp.simulate_acquisition(photo, 2))
    guide = viewer.add_image(photo + 0.2 * (np.indices(photo.shape)[0] > 100))
    panel = dock("Super-resolve")
    panel.layer.value, panel.look.value, panel.guide.value = coarse, "tv_tv", guide
    panel.residual.value = True
    assert "‖Ax − b‖ went from 7." in press(panel)
    contradiction = viewer.layers["Image contradiction"].data
    np.testing.assert_allclose(contradiction[[5, 60]], [[0] * 72, [-0.2] * 72], atol=1e-9)
    panel.look.value, panel.plots.value = "tv", True
    press(panel)
    assert [len(axes.lines[0].get_xdata()) > 5 for axes in panel.plot.figure.axes] == [True, True]


def test_the_uncertainty_layer_lies_on_the_result(viewer, dock, press, photo, rng):
    source = viewer.add_image(rng.poisson(40 * photo).astype("u2"), **TURNED)
    panel = dock("Super-resolve")
    panel.uncertainty.value = True
    assert "Resolves" in press(panel)
    report, spread = sp.sharpen_with_report(source.data, uncertainty=True), viewer.layers[-1]
    assert spread.name.endswith("uncertainty")
    np.testing.assert_array_equal(spread.data, report.uncertainty)
    assert_on_top(spread, source, 2)
    assert viewer.layers[1].metadata["subpixel"]["resolutions"] == report.resolutions


def test_demo(viewer, wait):
    assert wait(demo.build(viewer)).startswith("Done")
    assert_on_top(viewer.layers[-1], viewer.layers["nuclei"], 2)
    assert viewer.scene.camera.center[-1] == pytest.approx(68, abs=1.3)


def test_automatic_uses_the_files_optics_and_says_what_it_found(viewer, dock, press, public_data):
    viewer.open(public_data / "vendor/example-multichannel.nd2", plugin="napari-subpixel")
    panel = dock("Super-resolve")
    lines = press(panel).splitlines()
    assert panel.look.current_choice == "automatic"
    assert lines[0] == "Done."
    assert re.search(r"DAPI: resolves .* nm FWHM", panel.findings.table.item(1, 0).toolTip())
    assert viewer.layers[-1].metadata["subpixel"]["settings"]["numerical_aperture"] == 0.75


def test_a_layer_of_sharp_bands_guides_the_result(viewer, dock, press):
    photo = np.moveaxis(data.astronaut()[:120, 150:270], -1, 0).astype("f4")
    source = viewer.add_image(sp.simulate_acquisition(photo, 3, channel_axis=0), scale=(1, 3, 3))
    pan, panel = viewer.add_image(photo.mean(0), translate=(-1, -1)), dock("Super-resolve")
    panel.layer.value, panel.sharp.value = source, pan
    assert press(panel, panel.preview_button).startswith("Preview")
    assert "the sharp bands explain 9" in press(panel)
    assert np.abs(viewer.layers[-2].data - photo).mean() < 3
    assert_on_top(viewer.layers[-2], source, np.array([1, 3, 3]))


def test_a_product_opens_in_true_colour_and_runs_with_no_choice(viewer, dock, press, public_data):
    bands, colour = viewer.open(
        next(public_data.glob("satellite/*.SAFE")), plugin="napari-subpixel"
    )
    assert (colour.rgb, colour.visible, bands.visible) == (True, True, False)
    press(panel := dock("Super-resolve"))
    assert [panel.findings.table.item(8, column).text() for column in (0, 1)] == ["B8A", "0.33"]
    assert viewer.layers[3].data.shape == (12, 360, 360)
    assert_on_top(viewer.layers[4], colour, 1)


def test_a_stack_is_previewed_and_solved_in_depth(viewer, dock, press, rng):
    stack, psf = rng.poisson(50, (30, 40, 40)), np.zeros((9, 15, 15))
    psf[4, 7, 7] = 1
    source = viewer.add_image(stack, scale=(0.3, 0.1, 0.1), translate=(2, 3, 4), units="um")
    bead = viewer.add_image(ndimage.gaussian_filter(psf, 1.2), visible=False)
    panel = dock("Super-resolve")
    panel.layer.value, panel.depth.value = source, "depth"
    assert "needs wavelength" in press(panel)
    panel.blur.way.value, panel.blur.psf.value = "PSF layer", bead
    assert "in depth" in press(panel, panel.preview_button)
    assert len(viewer.layers[-1].data) < len(stack)
    viewer.dims.ndisplay = 3
    assert "in depth" in press(panel)
    assert_on_top(viewer.layers[-1], source, (1, 2, 2))
