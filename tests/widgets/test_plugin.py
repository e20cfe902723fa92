import numpy as np
import pytest
import rasterio
import tifffile
from skimage import draw

import napari_subpixel as sp
from napari_subpixel.plugin import table_hooks

PLUGIN = "napari-subpixel"


def test_land_cover_from_sample_to_labels(viewer, dock, press):
    source = viewer.open_sample(PLUGIN, "landscape")[0]
    source.data = source.data[:, 80:170, :80]
    panel = dock("Segment")
    panel.method.value = "kmeans"
    press(panel)
    labels = viewer.layers[-1]
    np.testing.assert_array_equal(
        labels.data, sp.segment(source.data, "kmeans", factor=2, channel_axis=0)
    )
    np.testing.assert_allclose(
        labels.data_to_world((-0.5, 159.5)), source.data_to_world((0, -0.5, 79.5))[1:]
    )


def test_labels_line_up_when_channels_are_an_inner_axis(viewer, dock, press):
    stack = np.zeros((3, 2, 30, 30))
    stack[1][:, *draw.disk((15, 15), 6)] = 1
    viewer.add_image(stack, axis_labels="tcyx")
    panel = dock("Segment")
    panel.flatten.value = False
    press(panel)
    np.testing.assert_array_equal(viewer.layers[-1].data, stack)


def test_degrade_resolve_compare(viewer, dock, press, photo):
    truth = viewer.add_image(photo, scale=(3, 3))
    compare, resolve = dock("Compare with a reference"), dock("Super-resolve")
    compare.noise.value = 0.01
    press(compare, compare.degrade_button)
    resolve.layer.value = viewer.layers[-1]
    press(resolve)
    compare.result.value = result = viewer.layers[-1]
    np.testing.assert_allclose(result.data_to_world((7, 9)), truth.data_to_world((7, 9)))
    gain = sp.compare(result.data, photo, coarse=viewer.layers[1].data)["gain_over_bicubic"]
    assert f"Gain over bicubic: +{gain:.2f} dB" in press(compare)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.ome.zarr"])
def test_a_saved_result_reopens_on_top_of_its_map(viewer, dock, press, tmp_path, rng, name):
    transform = rasterio.Affine(9, 2, 500_000, 2, -9, 4_000_000)
    size = {"count": 4, "height": 30, "width": 40, "dtype": "uint16", "nodata": 0}
    with rasterio.open(
        tmp_path / "in.tif", "w", crs="EPSG:32633", transform=transform, **size
    ) as out:
        out.write(rng.integers(0, 40, (4, 30, 40), np.uint16))
    source = viewer.open(tmp_path / "in.tif", plugin=PLUGIN)[0]
    assert not source.rgb
    press(dock("Super-resolve"))
    result = viewer.layers[-1]
    np.testing.assert_array_equal(np.isnan(result.data[:, ::2, ::2]), source.data == 0)
    result.save(tmp_path / name, plugin=PLUGIN)
    again = viewer.open(tmp_path / name, plugin=PLUGIN)[0]
    np.testing.assert_array_equal(np.nan_to_num(again.data), np.nan_to_num(result.data))
    np.testing.assert_allclose(
        again.data_to_world((1, 59.5, -0.5)), source.data_to_world((1, 29.5, -0.5)), atol=1e-6
    )
    assert again.units == source.units
    assert again.metadata["subpixel"]["settings"]["factor"] == 2
    again.save(tmp_path / "map.tif", plugin=PLUGIN)
    with rasterio.open(tmp_path / "map.tif") as saved:
        assert saved.crs == "EPSG:32633"
        assert saved.transform.almost_equals(transform * rasterio.Affine.scale(0.5))


def test_labels_and_points_are_saved_and_reopened(viewer, tmp_path, rng):
    labels = viewer.add_labels(rng.integers(0, 5, (20, 30)), scale=(2, 2), units="nm")
    for name in ("labels.ome.zarr", "labels.tif"):
        labels.save(tmp_path / name, plugin=PLUGIN)
        again = viewer.open(tmp_path / name, plugin=PLUGIN)[0]
        assert type(again) is type(labels)
        np.testing.assert_array_equal(again.data, labels.data)
    points = viewer.add_points(
        [[0, 1, 2], [3, 4, 5]], scale=(1, 100, 100), units=("pixel", "nm", "nm")
    )
    for name in ("points.csv", "points.hdf5"):
        points.save(tmp_path / name, plugin=PLUGIN)
        np.testing.assert_allclose(
            viewer.open(tmp_path / name, plugin=PLUGIN)[-1].data, points.data
        )


def test_other_csv_files_are_left_to_napari(viewer, tmp_path):
    features = {"frame": [0], "x": [2], "y": [1], "photons": [5]}
    viewer.add_points([[1, 2]], features=features).save(tmp_path / "own.csv", plugin="napari")
    (tmp_path / "other.csv").write_text("name,x,y\na,1,2\n")
    assert table_hooks.table_reader(str(tmp_path / "own.csv")) is None
    assert table_hooks.table_reader(str(tmp_path / "other.csv")) is None


@pytest.mark.parametrize(("key", "shape"), [("tissue", (512, 512, 3)), ("code", (58, 58))])
def test_samples(viewer, key, shape):
    assert viewer.open_sample(PLUGIN, key)[0].data.shape == shape


def test_public_files_open_with_their_axes_and_scale(public_data, viewer):
    expected = {
        "L7_ETMs.tif": ("cyx", 28.5),
        "RGB.byte.tif": ("yx", 300.038),
        "rgbn_suba.tif": ("cyx", 5),
        "micromanager.ome.tif": ("yx", 0.108),
        "xyzc_16bit__spots.tif": ("zyx", 0.0941),
        "tubhiswt4D_sub.zarr": ("tzyx", 1),
    }
    paths = [*public_data.glob("satellite/*"), *public_data.glob("microscopy/*")]
    # A pan band and its coarse bands, with no place on a map, are two images.
    pairs = [path for path in paths if (path / "pan.tif").exists()]
    files = [file for pair in pairs for file in pair.glob("*.tif")]
    for path in sorted({*paths, *files} - set(pairs)):
        layer = viewer.open(path, plugin=PLUGIN)[0]
        found = ("".join(layer.axis_labels), pytest.approx(layer.scale[-1], rel=1e-3))
        assert expected.get(path.name, found) == found
        viewer.layers.clear()


def test_a_layer_is_not_saved_over_the_file_that_it_reads(viewer, tmp_path, rng):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels := rng.random((5, 30, 30)))
    layer = viewer.open(path, plugin=PLUGIN)[0]
    with pytest.raises(OSError, match="would change the input"):
        layer.save(str(path), plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, pixels)
