"""Function, command, widget, copied command and copied Python give the same pixels and place."""

import shlex

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication
from satellites import PAN, PHOTO, coarse, sentinel_product, write
from scipy import ndimage
from simulate import real_movie

import napari_subpixel as sp
from napari_subpixel import samples
from napari_subpixel.io.images.reading import open_images
from napari_subpixel.plugin.hooks import write_channels, write_image
from napari_subpixel.plugin.image_layers import COMPOSITE

PLUGIN = "napari-subpixel"
PIXELS = {"PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
COUNTS = np.random.default_rng(0).poisson(ndimage.gaussian_filter(PHOTO[:, :64, :80], (0, 1, 1)))


def ome_tiff(folder, pixels, **metadata):
    path = folder / "source.ome.tif"
    tifffile.imwrite(
        path, pixels.astype("f4"), photometric="minisblack", metadata=metadata | PIXELS
    )
    return path


def planes(folder):
    return ome_tiff(folder, COUNTS, axes="TYX"), {}


def channels(folder):
    return ome_tiff(folder, COUNTS[:2], axes="CYX"), {}


def unlabelled_channels(folder):
    pixels = (COUNTS[:2] * [[[1]], [[40]]]).astype("f4")
    tifffile.imwrite(path := folder / "source.tif", pixels, photometric="minisblack")
    return path, {"channel_axis": 0}


def stack(folder):
    """Its file says enough for it to be solved in depth."""
    specks = np.random.default_rng(0).random((16, 48, 48)) > 0.998
    light = ndimage.gaussian_filter(3e4 * specks, (1.5, 1.2, 1.2)) + 20
    image = sp.open_image(
        ome_tiff(folder, np.random.default_rng(1).poisson(light), axes="ZYX", PhysicalSizeZ=0.2)
    )
    optics = {"numerical_aperture": 1.2, "wavelength": [520], "refractive_index": 1.33}
    sp.save_image(image.assign_attrs(optics, modality="confocal"), path := folder / "stack.ome.tif")
    return path, {}


def product(folder):
    return sentinel_product(folder), {}


def finer_product(folder):
    return sentinel_product(folder), {"target_pixel_size": 5}


def pan_pair(folder):
    pan = write(folder / "pan.tif", PAN[:, 9:], 10, left=600_090)
    return write(folder / "bands.tif", coarse(PHOTO), 20), {"sharp_bands": pan}


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def copied(panel, button):
    panel.repeat["copy"][button].native.click()
    assert panel.message.value.startswith("Copied"), panel.message.value
    return QApplication.clipboard().text()


def run_copied_command(panel, command, out):
    _, *words = shlex.split(copied(panel, "command").replace("\\", "/"))
    command(*words[:2], out, *words[3:])


def run_copied_python(panel):
    exec(copied(panel, "Python"), names := {})
    return names["result"]


def pixels_and_place(path):
    image = open_images(path)[0]
    pixels = np.array(image.data[:], float)
    pixels[pixels == image.nodata] = np.nan
    return pixels.squeeze(), [(axis.scale, axis.origin) for axis in image.axes[-2:]]


@pytest.mark.parametrize(
    "make", [planes, channels, unlabelled_channels, stack, product, finer_product, pan_pair]
)
def test_an_image_is_sharpened_alike(make, viewer, dock, press, command, tmp_path):
    source, options = make(tmp_path)
    ways = ("function", "command", "widget", "copied command", "copied Python")
    out = {way: tmp_path / f"{way}.tif" for way in ways}
    arguments = {k: sp.open_image(v) if k == "sharp_bands" else v for k, v in options.items()}
    report = sp.sharpen_with_report(sp.open_image(source), **arguments)
    assert ("in depth" in report.found[0]) == (make is stack)
    sp.save_image(report.image, out["function"])
    command("sharpen", source, out["command"], *flags(options))

    chosen = viewer.open(source, plugin=PLUGIN)
    panel = dock("Super-resolve")
    if "sharp_bands" in options:
        panel.sharp.value = viewer.open(options["sharp_bands"], plugin=PLUGIN)[0]
    panel.layer.value = next(each for each in chosen[::-1] if COMPOSITE not in each.metadata)
    if "channel_axis" in options:
        panel.channel_axis.menu.value = options["channel_axis"]
    panel.target.value = str(options.get("target_pixel_size", ""))
    count = len(viewer.layers)
    assert press(panel).startswith("Done")
    added = [each.as_layer_data_tuple() for each in viewer.layers[count:] if not each.rgb]
    if len(added) > 1:
        write_channels(str(out["widget"]), added)
    else:
        write_image(str(out["widget"]), *added[0][:2])
    run_copied_command(panel, command, out["copied command"])
    sp.save_image(run_copied_python(panel), out["copied Python"])

    expected, place = pixels_and_place(out["function"])
    # The command keeps a map's whole numbers.
    rounding = 0.51 if make in (product, finer_product, pan_pair) else 0
    for way in ways[1:]:
        pixels, there = pixels_and_place(out[way])
        np.testing.assert_allclose(pixels, expected, 1e-4, rounding + 1e-3, err_msg=way)
        np.testing.assert_allclose(there, place, err_msg=way)


def test_a_movie_is_located_alike(viewer, dock, press, command, tmp_path, rng):
    tifffile.imwrite(source := tmp_path / "movie.tif", real_movie(rng, 3000, frames=12)[0])
    tables = [sp.localize(sp.open_image(source), pixel_size=100, frames=(2, None))]
    command("localize", source, tmp_path / "a.csv", "--pixel-size", 100, "--frames", 2, 11)
    movie = viewer.open(source, plugin=PLUGIN)[0]
    panel = dock("Locate molecules")
    panel.frames[0].value = "2"
    panel.repeat["copy"]["command"].native.click()
    assert "needs the pixel size" in panel.message.value
    movie.scale, movie.units = (1, 100, 100), ("pixel", "nm", "nm")
    press(panel)
    tables.append(next(each.features for each in viewer.layers if hasattr(each, "face_color")))
    run_copied_command(panel, command, tmp_path / "b.csv")
    tables += [sp.read_localizations(tmp_path / name) for name in ("a.csv", "b.csv")]
    tables.append(run_copied_python(panel))
    assert tables[0]["frame"].min() == 2
    for table in tables[1:]:
        np.testing.assert_allclose(table[["y", "x"]], tables[0][["y", "x"]], atol=1e-3)
    assert [table.attrs["pixel_size"] for table in tables[2:]] == [100] * 3


def test_a_products_composite_is_segmented_by_its_bands(viewer, dock, press, tmp_path):
    source = sentinel_product(tmp_path)
    composite = viewer.open(source, plugin=PLUGIN)[-1]
    panel = dock("Segment")
    panel.layer.value, panel.method.value, panel.flatten.value = composite, "kmeans", False
    press(panel)
    expected = sp.segment(sp.open_image(source), method="kmeans")
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_clouds_are_left_out_alike(viewer, dock, press, tmp_path):
    folder, classes = tmp_path / "scene", np.where(np.tri(48, k=-30), 9, 4)
    folder.mkdir()
    write(folder / "B3.tif", PHOTO[1, :96, :96], 10)
    write(folder / "B5.tif", coarse(PHOTO[0, :96, :96]), 20)
    write(folder / "SCL.tif", classes, 20)
    viewer.open(folder, plugin="napari-subpixel")
    panel = dock("Super-resolve")
    assert not panel.clouds.native.isHidden()
    panel.clouds.value = True
    assert press(panel).startswith("Done")
    result = next(layer for layer in viewer.layers if layer.name == "scene sharpened")
    expected = sp.sharpen(sp.open_image(folder, mask_clouds=True))
    assert np.isnan(result.data).any()
    np.testing.assert_allclose(result.data, expected, rtol=1e-5)
    assert "--mask-clouds" in panel.recipe().as_command()
    assert "mask_clouds=True" in panel.recipe().as_python().splitlines()[2]


def test_frames_are_fused_alike(viewer, dock, press, command, tmp_path):
    frames = samples.burst().data[:5, :64, :64]
    tifffile.imwrite(tmp_path / "burst.tif", frames, photometric="minisblack")
    viewer.open(tmp_path / "burst.tif", plugin="napari-subpixel")
    panel = dock("Super-resolve")
    panel.frames.value = "one"
    assert "5 of 5 frames" in press(panel)
    counts, fused = viewer.layers[-2:]
    np.testing.assert_allclose(fused.data, sp.fuse(frames), rtol=1e-5)
    assert (counts.data.max(), counts.visible) == (5, False)
    np.testing.assert_allclose(fused.extent.world[0], viewer.layers[0].extent.world[0, 1:] - 0.25)
    command(*panel.recipe().words(tmp_path / "burst.tif", tmp_path / "out.tif"))
    np.testing.assert_allclose(fused.data, tifffile.imread(tmp_path / "out.tif"), rtol=1e-5)
    assert press(panel, panel.preview_button).startswith("Preview")
