"""A DataArray is taken for what it is now, whatever it was when it was opened."""

import warnings

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from skimage import data

import napari_subpixel as sp

BANDS = 1000 + 20 * np.moveaxis(data.astronaut()[100:164, 200:248], 2, 0).astype("u2")
SCALES = (1e-4, 2e-4, 1.0)


def grid(metres):
    return rasterio.Affine(metres, 0, 500_000, 0, -metres, 6_000_000)


@pytest.fixture
def scene(tmp_path):
    pixels = BANDS.copy()
    pixels[2] = np.where(pixels[2] > 3000, 6, 4)
    size = {"count": 3, "height": 64, "width": 48, "dtype": "uint16", "nodata": 0}
    with rasterio.open(
        tmp_path / "scene.tif", "w", "GTiff", crs="EPSG:32633", transform=grid(10), **size
    ) as file:
        file.write(pixels)
        file.descriptions, file.scales = ("red", "nir", "SCL"), SCALES
    return sp.open_image(tmp_path / "scene.tif")


@pytest.fixture
def saved(tmp_path):
    opened = []

    def save(image):
        sp.save_image(image, path := tmp_path / f"{len(opened)}.tif")
        opened.append(rasterio.open(path))
        return opened[-1]

    yield save
    for file in opened:
        file.close()


def cube(shift=5, **attrs):
    edges = 10.0 * np.arange(64) + shift
    coords = {"band": list("abc"), "y": 6_000_000 - edges, "x": 500_000 + edges[:48]}
    return xr.DataArray(BANDS.astype("f4"), coords, ("band", "y", "x"), attrs=attrs)


def test_a_reprojected_band_is_saved_where_it_now_lies(scene, saved):
    moved = scene.sel(c="nir").rio.reproject("EPSG:4326")
    file = saved(moved)
    assert (file.crs.to_epsg(), file.scales) == (4326, (2e-4,))
    np.testing.assert_allclose(file.bounds, moved.rio.bounds())


@pytest.mark.parametrize("loaded", [False, True])
def test_an_index_has_neither_its_bands_scale_nor_their_nodata(scene, saved, loaded):
    bands = scene.astype("f4").load() if loaded else scene.astype("f4")
    with xr.set_options(keep_attrs=True):
        red, nir = bands.sel(c="red"), bands.sel(c="nir")
        index, mask = (nir - red) / (nir + red), (red > 3000).astype("u1")
    with pytest.warns(UserWarning, match="computed from bands with a scale"):
        file = saved(index)
    assert file.scales == (1,)
    assert np.isnan(file.nodata)
    assert (saved(mask).nodata, saved(mask).scales) == (None, (1,))
    assert saved(index.assign_attrs(scale_factor=0.5)).scales == (0.5,)


def test_a_computed_image_does_not_get_its_scale_back_by_being_sharpened(scene, saved):
    with xr.set_options(keep_attrs=True):
        reflectance = scene.sel(c="red") / 10_000
    with pytest.warns(UserWarning, match="computed from bands with a scale"):
        assert saved(sp.sharpen(reflectance)).scales == (1,)


def test_a_cloud_mask_leaves_the_scale(scene, saved):
    clear = scene.where(scene.sel(c="SCL", drop=True) - 4 == 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert saved(clear).scales == SCALES


def test_reordered_bands_keep_their_scales_and_their_classes(scene, saved):
    file = saved(sp.sharpen(scene.sel(c=["SCL", "red"])))
    assert (file.descriptions, file.scales) == (("SCL", "red"), (1, 1e-4))
    assert set(np.unique(file.read(1))) == {4, 6}
    assert len(np.unique(file.read(2))) > 1000


def test_the_command_chooses_bands_as_python_does(scene, command, refusal, tmp_path):
    source, out = tmp_path / "scene.tif", tmp_path / "some.tif"
    command("sharpen", source, out, "--bands", "3,NIR")
    with rasterio.open(out) as file:
        assert (file.descriptions, file.scales) == (("SCL", "nir"), (1, 2e-4))
        np.testing.assert_allclose(file.read(), sp.sharpen(scene.sel(c=["SCL", "nir"])), atol=1)
    assert "it has red, nir, SCL" in refusal("sharpen", source, tmp_path / "b.tif", "--bands", 4)


@pytest.mark.parametrize(
    "image",
    [
        cube(crs="epsg:32633", transform=grid(10), resolution=10),
        cube(0, crs="epsg:32633", transform=grid(10)),
        cube().rio.write_crs(32633, grid_mapping_name="crs"),
        cube().rio.write_crs(32633).rio.write_transform().transpose("x", "y", "band"),
    ],
    ids=["attributes", "corners", "another mapping", "x first"],
)
def test_other_libraries_cubes_keep_their_place(image, saved):
    result = sp.sharpen(image)
    file = saved(result)
    assert (result.dims, file.shape, file.crs.to_epsg()) == (image.dims, (128, 96), 32633)
    assert file.transform.almost_equals(grid(5))
    assert result.rio.transform().almost_equals(grid(5))
    assert result.rio.crs.to_epsg() == 32633


def test_a_dataset_gives_a_dataset(saved):
    scene = cube().rio.write_crs(32633).to_dataset("band").expand_dims(time=1)
    scene["a"].attrs["scale_factor"] = 0.01
    scene["scl"] = (scene["c"] > 3000) * np.uint8(2) + np.uint8(4)
    result = sp.sharpen(scene)
    assert list(result.data_vars) == ["a", "b", "c", "scl"]
    assert result["b"].dims == ("time", "y", "x")
    np.testing.assert_allclose(result["b"][0], sp.sharpen(BANDS[1].astype("f4")), rtol=1e-4)
    assert set(np.unique(result["scl"])) == {4, 6}
    assert saved(result).scales == (0.01, 1, 1, 1)
    assert saved(result["a"]).scales == (0.01,)
    assert sp.segment(scene[["a", "b"]], method="kmeans").dims == ("time", "y", "x")
    with pytest.raises(ValueError, match="same dims"):
        sp.sharpen(scene.assign(other=scene["a"][0].rename(x="x2")))


def test_a_store_with_longitude_first_is_not_mirrored(tmp_path, saved):
    coords = {"lon": 10 + np.arange(48) * 1e-4, "lat": 50 - np.arange(64) * 1e-4}
    image = xr.DataArray(BANDS[0].T, coords, ("lon", "lat"), "v")
    dataset = image.rio.set_spatial_dims("lon", "lat").rio.write_crs(4326).to_dataset()
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    file = saved(sp.open_image(tmp_path / "a.zarr"))
    np.testing.assert_allclose(file.xy(0, 0), (10, 50))
    np.testing.assert_array_equal(file.read(1), BANDS[0])
