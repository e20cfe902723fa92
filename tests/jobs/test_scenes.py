"""Scenes as analysts get them: exports, Datasets, clouds, and areas in degrees."""

import warnings

import numpy as np
import pytest
import rasterio
import xarray
from rasterio.warp import transform_bounds
from satellites import PHOTO, coarse, sentinel_product, write

import napari_subpixel as sp
from napari_subpixel.cli.main import main
from napari_subpixel.plugin.hooks import image_reader

FINE = PHOTO[:, :96, :96]


def error(result, truth):
    return np.sqrt(np.nanmean((np.asarray(result) - truth) ** 2))


def enlarged(band, ratio=2):
    return band.repeat(ratio, -2).repeat(ratio, -1)


def folder_of_bands(folder, classes=None):
    folder.mkdir()
    write(folder / "green.tif", FINE[1], 10)
    write(folder / "rededge1.tif", coarse(FINE[0]), 20)
    if classes is not None:
        write(folder / "SCL.tif", classes, 20)
    return folder


@pytest.mark.parametrize(("ratio", "cut"), [(2, (0, 0)), (2, (1, 0)), (6, (2, 5))])
def test_repeated_pixels_are_sharpened_from_their_own_grid(ratio, cut):
    part = np.s_[..., cut[0] :, cut[1] :]
    export = np.stack([FINE[1], enlarged(coarse(FINE[0], ratio), ratio), FINE[2]])[part]
    result = sp.sharpen(np.moveaxis(export, 0, -1), 1, channel_axis=-1)
    np.testing.assert_allclose(result[..., 0], export[0], rtol=1e-6)
    assert error(result[..., 1], FINE[0][part]) < 0.5 * error(export[1], FINE[0][part])


def test_an_export_keeps_its_place_and_its_factor_and_gets_its_sensors_blur(tmp_path, capsys):
    path = write(tmp_path / "export.tif", np.stack([FINE[1], enlarged(coarse(FINE[0]))]), 10)
    with rasterio.open(path, "r+") as file:
        file.descriptions = ("B3", "B5")
    assert main(["sharpen", str(path), str(tmp_path / "out.tif")]) == 0
    assert "B5: MTF 0.38 (known)" in capsys.readouterr().out
    with rasterio.open(tmp_path / "out.tif") as result, rasterio.open(path) as source:
        assert (result.bounds, result.res) == (source.bounds, (5, 5))
        np.testing.assert_allclose(sp.sharpen(sp.open_image(path)), result.read(), rtol=1e-5)


def test_pixels_that_repeat_irregularly_are_warned_of():
    picks = (np.arange(48) / 2.3).astype(int)
    export = np.stack([FINE[1, :48, :48], coarse(FINE[0])[picks][:, picks]])
    export[0] += np.random.default_rng(0).normal(0, 5, (48, 48))
    with pytest.warns(UserWarning, match="band 2 are repeated"):
        sp.sharpen(export, 1, channel_axis=0)


def test_a_dim_channel_of_few_levels_is_not_called_repeated(rng):
    image = np.stack([rng.poisson(FINE[1, :48, :48]), 100 + rng.poisson(0.5, (48, 48))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sp.sharpen(image, 1, channel_axis=0)
    assert not [each for each in caught if "repeated" in str(each.message)]


def test_a_dataset_of_several_resolutions_is_one_scene(tmp_path):
    folder = folder_of_bands(tmp_path / "scene")
    green, edge = (sp.open_image(folder / f"{name}.tif") for name in ("green", "rededge1"))
    dataset = xarray.Dataset({"rededge1": edge.rename(y="y_20m", x="x_20m"), "green": green})
    report = sp.sharpen_with_report(dataset)
    assert report.found[0].startswith("rededge1: MTF 0.38 (known)")
    np.testing.assert_array_equal(report.image.x, green.x)
    from_folder = sp.sharpen(sp.open_image(folder)).sel(c="rededge1")
    np.testing.assert_allclose(report.image["rededge1"], from_folder, rtol=1e-5)
    assert error(from_folder, FINE[0]) < 0.5 * error(enlarged(coarse(FINE[0])), FINE[0])


def test_the_viewer_opens_a_folder_of_several_resolutions_as_one_scene(tmp_path):
    folder = str(folder_of_bands(tmp_path / "scene"))
    assert {np.shape(data)[-2:] for data, *_ in image_reader(folder)(folder)} == {(96, 96)}


def test_clouds_are_masked_on_request(tmp_path):
    classes = np.full((48, 48), 4)
    classes[10:20, 10:20], classes[30:35, 30:35], classes[40:, :5] = 9, 3, 6
    folder = folder_of_bands(tmp_path / "scene", classes)
    assert main(["sharpen", str(folder), str(tmp_path / "out.tif"), "--mask-clouds"]) == 0
    expected = enlarged(np.isin(classes, (3, 9)))
    with rasterio.open(tmp_path / "out.tif") as result:
        assert (result.read(masked=True).mask == expected).all()
    assert (np.isnan(sp.sharpen(sp.open_image(folder, mask_clouds=True))) == expected).all()
    assert np.isfinite(sp.open_image(folder)).all()


@pytest.mark.parametrize(
    ("name", "clear", "cloud"), [("QA_PIXEL", 21824, 22280), ("Fmask", 96, 66), ("QA60", 0, 1024)]
)
def test_flags_of_cloud_are_read_from_a_stack(tmp_path, name, clear, cloud):
    flags = np.where(np.tri(96, dtype=bool), cloud, clear)
    path = write(tmp_path / "stack.tif", np.stack([FINE[0], flags]), 30)
    with rasterio.open(path, "r+") as file:
        file.descriptions = ("B4", name)
    image = sp.open_image(path, mask_clouds=True).values
    np.testing.assert_array_equal(np.isnan(image[0]), flags == cloud)
    np.testing.assert_array_equal(image[1], flags)


def test_a_scene_with_no_mask_of_clouds_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no band that marks clouds"):
        sp.open_image(folder_of_bands(tmp_path / "scene"), mask_clouds=True)


def test_an_area_may_be_in_degrees(tmp_path):
    folder, bounds = folder_of_bands(tmp_path / "scene"), (600200, 4999300, 600700, 4999800)
    area = map(str, transform_bounds("EPSG:32631", "EPSG:4326", *bounds))
    assert main(["sharpen", str(folder), str(tmp_path / "out.tif"), "--area", *area]) == 0
    with rasterio.open(tmp_path / "out.tif") as result:
        np.testing.assert_allclose(result.bounds, bounds, atol=20)


def test_a_product_of_geotiffs_keeps_its_date_and_wavelengths(tmp_path):
    product = sentinel_product(tmp_path)
    for band in list(product.rglob("*.jp2")):
        with rasterio.open(band) as file:
            write(band.with_suffix(".tif"), file.read(), file.res[0])
        band.unlink()
    metadata = product / "MTD_MSIL1C.xml"
    start = "<PRODUCT_START_TIME>2023-06-01T10:16:01.024Z</PRODUCT_START_TIME><QUANT"
    metadata.write_text(metadata.read_text().replace("<QUANT", start))
    assert main(["sharpen", str(product), str(tmp_path / "out.tif"), "--bands", "B4,B8A"]) == 0
    with rasterio.open(tmp_path / "out.tif") as result:
        assert result.tags()["ACQUISITIONDATETIME"] == "2023-06-01 10:16:01"
        assert [result.tags(band)["wavelength"] for band in (1, 2)] == ["665", "865"]
