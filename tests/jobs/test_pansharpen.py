"""Pansharpening, with a real photograph's colours as the bands, and products built around it."""

import shutil
import tarfile
import zipfile

import dask.array as da
import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.rpc import RPC
from satellites import PAN, PHOTO, coarse, sentinel_product, write
from scipy import ndimage
from simulate import psnr
from skimage import data

import napari_subpixel as sp


def gain(result, truth=PHOTO, ratio=2):
    return psnr(result[..., 8:-8, 8:-8], truth[..., 8:-8, 8:-8]) - psnr(
        ndimage.zoom(
            coarse(truth, ratio),
            (1,) * (truth.ndim - 2) + (ratio,) * 2,
            grid_mode=True,
            mode="reflect",
        )[..., 8:-8, 8:-8],
        truth[..., 8:-8, 8:-8],
    )


@pytest.mark.parametrize("ratio", [2, 4])
def test_detail_is_gained_and_the_input_comes_back(ratio):
    seen = coarse(PHOTO, ratio)
    result = sp.sharpen(seen, channel_axis=0, sharp_bands=PAN, psf_sigma=0.4)
    assert gain(result, ratio=ratio) > 9
    assert np.abs(coarse(result, ratio) - seen).max() < 0.002 * seen.max()


def test_a_shift_is_found_and_the_blur_need_not_be_given():
    moved = ndimage.shift(PAN, (1.4, -2.7), mode="reflect")
    report = sp.sharpen_with_report(
        np.moveaxis(coarse(PHOTO), 0, -1), channel_axis=-1, sharp_bands=moved
    )
    assert gain(np.moveaxis(report.image, -1, 0)) > 8
    assert float(report.found[0].split("detail, ")[1].split()[0]) == pytest.approx(3.04, abs=0.1)


def test_bands_that_their_maker_sharpened_give_no_checkerboard(rng):
    """They are sampled with aliasing, sharpened and noisy, and the stated blur is far too wide."""
    seen = ndimage.gaussian_filter(PHOTO, (0, 0.8, 0.8))[:, 2::4, 2::4]
    seen += 0.7 * (seen - ndimage.gaussian_filter(seen, (0, 1, 1))) + rng.normal(0, 30, seen.shape)
    truth = ndimage.shift(PHOTO, (0, -0.5, -0.5), mode="reflect")
    result = sp.sharpen(seen, channel_axis=0, sharp_bands=truth.mean(0), psf_sigma=0.45)
    repeated = seen.repeat(4, 1).repeat(4, 2)
    assert np.std(result - truth) < np.std(repeated - truth)
    assert result.min() > 0


def test_a_fire_that_the_sharp_band_lacks_leaves_no_black_ring():
    seen = coarse(PHOTO[0])
    seen[40:42, 50:52] = 60_000
    result = sp.sharpen(seen, sharp_bands=PAN, psf_sigma=0.4)
    around = np.s_[70:94, 90:114]
    assert (result[around] / PHOTO[0][around]).min() > 0.5
    assert result[around].sum() == pytest.approx(4 * seen[35:47, 45:57].sum(), rel=0.05)


def test_sharp_bands_that_explain_little_are_named(rng):
    noisy = coarse(PHOTO[0]) + rng.normal(0, 280, (96, 96))
    with pytest.warns(UserWarning, match="explain less than 30%"):
        sp.sharpen(noisy, sharp_bands=PAN, psf_sigma=0.4)


def test_nothing_is_negative():
    dark = (PHOTO - 2500).clip(0)
    assert sp.sharpen(coarse(dark), channel_axis=0, sharp_bands=PAN, psf_sigma=0.4).min() == 0


def test_missing_pixels_do_not_spread_and_tiles_leave_no_seam():
    seen, pan, options = coarse(PHOTO), PAN.copy(), {"channel_axis": 0, "psf_sigma": 0.4}
    whole = sp.sharpen(seen, sharp_bands=pan, **options)
    tiled = sp.sharpen(da.from_array(seen), sharp_bands=pan, tile_size=24, **options)
    assert tiled.npartitions == 16
    np.testing.assert_allclose(tiled, whole, atol=1)
    seen[:, :20, :20], pan[150:, 150:] = np.nan, np.nan
    result = sp.sharpen(seen, sharp_bands=pan, **options)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(seen).repeat(2, 1).repeat(2, 2))
    assert np.abs(result - whole)[:, 48:142].max() < 0.02 * np.ptp(whole)


def test_bands_that_explain_nothing_add_nothing():
    with pytest.warns(UserWarning, match="explain nothing"):
        result = sp.sharpen(coarse(PHOTO[0]), sharp_bands=data.brick()[:192, :192])
    np.testing.assert_array_equal(result, sp.sharpen(coarse(PHOTO[0])))


def test_a_cloud_in_the_sharp_band_is_not_printed():
    cloud = 6000 * ndimage.gaussian_filter(
        data.binary_blobs(192, 0.1, volume_fraction=0.1, rng=0) * 1.0, 1
    )
    assert (
        gain(sp.sharpen(coarse(PHOTO), channel_axis=0, sharp_bands=PAN + cloud, psf_sigma=0.4))
        > 0.5
    )


def test_sharp_bands_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="sharp_bands has shape"):
        sp.sharpen(coarse(PHOTO[0]), sharp_bands=PAN[:-1])


def test_files_are_matched_by_their_place(command, refusal, tmp_path):
    """The sharp band is cropped, and its file puts it one pixel from where it is."""
    bands, out = write(tmp_path / "ms.tif", coarse(PHOTO), 20), tmp_path / "out.tif"
    pan = write(tmp_path / "pan.tif", PAN[11:, 5:-2], 10, 600_060, 4_999_890)
    assert "1.0" in command("sharpen", bands, out, "--sharp-bands", pan, "--psf-sigma", 0.4)
    with rasterio.open(out) as result, rasterio.open(pan) as grid:
        assert (result.transform, result.shape) == (grid.transform, grid.shape)
        assert np.nanmean(np.abs(result.read() - PHOTO[:, 11:, 5:-2])) < 30
    far, other = (
        write(tmp_path / "far.tif", PAN, 10, 700_000),
        write(tmp_path / "b.tif", PAN, 10, crs="EPSG:32632"),
    )
    assert "far.tif does not cover" in refusal(
        "sharpen", bands, tmp_path / "a.tif", "--sharp-bands", far
    )
    assert "different CRSs" in refusal("sharpen", bands, tmp_path / "a.tif", "--sharp-bands", other)


@pytest.fixture
def sentinel(tmp_path):
    return sentinel_product(tmp_path)


@pytest.mark.parametrize("form", ["folder", "zip", "metadata"])
def test_a_sentinel_product_needs_no_flag(command, sentinel, tmp_path, form):
    source = {"folder": sentinel, "metadata": sentinel / "MTD_MSIL1C.xml"}.get(form)
    source = source or shutil.make_archive(tmp_path / "p", "zip", tmp_path, sentinel.name)
    command("sharpen", source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as result:
        assert result.descriptions == ("B1", "B2", "B3", "B4", "B8A")
        assert (result.res, result.nodata) == ((10, 10), 0)
        np.testing.assert_allclose([result.scales, result.offsets], [[1e-4] * 5, [-0.1] * 5])
        bands = result.read()
    assert ((bands == 0) == (np.indices(PAN.shape).max(0) < 24)).all()
    np.testing.assert_array_equal(bands[3, 24:], PHOTO[0, 24:])
    assert gain(bands[4, 24:].astype(float), PHOTO[0, 24:]) > 10
    assert bands[:, 24:].min() >= 1000


def test_bands_and_an_area_can_be_chosen(command, refusal, sentinel, tmp_path):
    area = ("--area", 600_330, 4_998_500, 601_500, 4_999_550)
    command("sharpen", sentinel, tmp_path / "all.tif")
    command("sharpen", sentinel, tmp_path / "some.tif", "--bands", "b8a,B01", *area)
    with rasterio.open(tmp_path / "some.tif") as some, rasterio.open(tmp_path / "all.tif") as whole:
        assert (some.descriptions, tuple(some.bounds)) == (("B8A", "B1"), area[1:])
        expected = whole.read([5, 1], window=whole.window(*some.bounds))
        assert np.abs(some.read().astype(float) - expected)[:, 6:-6, 6:-6].mean() < 10
    assert "has no band B77" in refusal("sharpen", sentinel, tmp_path / "a.tif", "--bands", "B77")
    assert "spans 600000" in refusal(
        "sharpen", sentinel, tmp_path / "a.tif", "--area", 3, 45, 4, 46
    )


def test_a_landsat_product_lands_on_its_pan_band(command, tmp_path):
    """The centres of the first pixels coincide, so the corners are half a pan pixel apart."""
    pan = ndimage.shift(PAN, -0.5, mode="reflect")[:-1, :-1]
    write(tmp_path / "LE07_B8.TIF", pan, 15, 600_007.5, 4_999_992.5)
    lines = ['SENSOR_ID = "ETM"', 'FILE_NAME_BAND_8 = "LE07_B8.TIF"']
    for name, band in {"3": PHOTO[0], "6_VCID_1": data.moon()[:192, :192] + 1.0}.items():
        write(tmp_path / f"LE07_B{name}.TIF", coarse(band), 30)
        lines.append(f'FILE_NAME_BAND_{name} = "LE07_B{name}.TIF"')
    lines += ["REFLECTANCE_MULT_BAND_3 = 2.0E-03", "REFLECTANCE_ADD_BAND_3 = -0.01"]
    (tmp_path / "LE07_MTL.txt").write_text("\n".join(lines))
    printed = command("sharpen", tmp_path / "LE07_MTL.txt", tmp_path / "out/a.tif")
    assert "out of register" not in printed
    assert "B6_VCID_1: MTF 0.64 (known), the sharp bands explain nothing" in printed
    with rasterio.open(tmp_path / "out/a.tif") as result:
        assert result.transform == Affine(15, 0, 600_007.5, 0, -15, 4_999_992.5)
        assert (result.scales[1], result.offsets[1]) == (0.002, -0.01)
        truth = ndimage.shift(PHOTO[0], -0.5, mode="reflect")[:-1, :-1]
        assert np.abs(result.read(2) - truth).mean() < 35


def test_a_crop_and_a_choice_of_a_products_bands_are_still_pansharpened(sentinel):
    scene = sp.open_image(sentinel)
    part = scene.sel(c=["B8A", "B4", "B3", "B2"]).isel(y=slice(41, 180), x=slice(33, 170))
    result = sp.sharpen(part)
    assert result.shape == part.shape
    np.testing.assert_allclose(result.x, part.x)
    expected = sp.sharpen(scene).sel(c="B8A", y=part.y, x=part.x)
    assert np.abs(result.sel(c="B8A") - expected)[6:-6, 6:-6].mean() < 10
    assert np.abs(part.sel(c="B8A") - expected).mean() > 100
    with pytest.warns(UserWarning, match="B8A are repeated"):
        sp.sharpen(part.sel(c="B8A"))
    smoothed = part.astype("f4").rolling(x=3, center=True, min_periods=1).mean(keep_attrs=True)
    assert sp.sharpen(smoothed).sizes["x"] == 2 * part.sizes["x"]


def test_a_landsat_folder_is_its_product_without_the_quality_layers(command, tmp_path):
    (folder := tmp_path / "scene").mkdir()
    files = {"BAND_3": "B3", "BAND_4": "B4", "QUALITY_L1_PIXEL": "QA_PIXEL"}
    for band, name in zip(PHOTO, files.values(), strict=True):
        write(folder / f"LC08_{name}.TIF", band, 30)
    lines = [f'FILE_NAME_{key} = "LC08_{name}.TIF"' for key, name in files.items()]
    (folder / "LC08_MTL.txt").write_text("\n".join(lines))
    labels = []
    for number, source in enumerate([folder, folder / "LC08_MTL.txt"]):
        command("segment", source, tmp_path / f"{number}.tif", "--method", "kmeans")
        labels.append(sp.open_image(tmp_path / f"{number}.tif"))
    np.testing.assert_array_equal(*labels)


def test_a_product_goes_below_its_finest_pixel(command, refusal, tmp_path):
    """The photograph stands for the ground at 5 m, which no band has recorded."""
    (scene := tmp_path / "scene").mkdir()
    write(scene / "T31_B04.tif", coarse(PHOTO[0], 2, 0.44), 10)
    write(scene / "T31_B03.tif", coarse(PHOTO[1], 2, 0.41), 10)
    write(scene / "T31_B11.tif", coarse(PHOTO[2], 4, 0.46), 20)
    write(scene / "T31_SCL.tif", np.where(coarse(PAN, 4) > 3000, 6, 4), 20)
    flags = ("--target-pixel-size", 5, "--bands", "B4,B11,SCL")
    assert "B11: MTF 0.22 (known)" in command("sharpen", scene, tmp_path / "a.tif", *flags)
    with rasterio.open(tmp_path / "a.tif") as result:
        assert result.transform == Affine(5, 0, 600_000, 0, -5, 5_000_000)
        red, infrared, classes = result.read().astype(float)
    assert gain(red, PHOTO[0]) > 2
    assert gain(infrared, PHOTO[2], 4) > 5
    assert set(np.unique(classes)) == {4, 6}
    in_python = sp.sharpen(sp.open_image(scene), target_pixel_size=5)
    np.testing.assert_allclose(in_python.sel(c="B11"), infrared, atol=0.51)
    assert "such as 5; not 4" in refusal("sharpen", scene, tmp_path / "b.tif", flags[0], 4)
    assert sp.open_image(scene, series=0).sizes["c"] == 2


def test_a_target_pixel_size_is_a_factor_for_one_grid():
    image = coarse(PHOTO[0])[:40, :40]
    finer = sp.sharpen(image, pixel_size=120, target_pixel_size=40)
    np.testing.assert_array_equal(finer, sp.sharpen(image, 3, pixel_size=120))
    with pytest.raises(ValueError, match="needs the image's own pixel size"):
        sp.sharpen(image, target_pixel_size=40)
    with pytest.raises(ValueError, match="give only one"):
        sp.sharpen(image, 2, pixel_size=120, target_pixel_size=40)


def test_a_factor_that_changes_nothing_names_the_flag(sentinel):
    with pytest.warns(UserWarning, match="changes nothing.*--target-pixel-size"):
        sp.sharpen(sp.open_image(sentinel), 2)


@pytest.mark.parametrize(("ending", "inside"), [("tar", ""), ("tar.gz", "./"), ("tgz", "scene/")])
def test_a_landsat_tar_is_read_where_it_lies(tmp_path, ending, inside):
    (folder := tmp_path / "files").mkdir()
    write(folder / "LT05_B3.TIF", PHOTO[0], 30)
    lines = ['SENSOR_ID = "TM"', 'FILE_NAME_BAND_3 = "LT05_B3.TIF"']
    (folder / "LT05_MTL.txt").write_bytes("\r\n".join(lines).encode())
    with tarfile.open(path := tmp_path / f"a.{ending}", "w:gz" if "gz" in ending else "w") as tar:
        for file in folder.iterdir():
            tar.add(file, inside + file.name)
    np.testing.assert_array_equal(sp.open_image(path).sel(c="B3"), PHOTO[0])
    assert sorted(each.name for each in tmp_path.iterdir()) == [path.name, "files"]


@pytest.mark.parametrize("name", ["SCL.tif", "HLS.S30.T33UUB.v2.0.Fmask.tif"])
def test_a_file_of_classes_is_never_blended(tmp_path, name):
    classes = write(tmp_path / name, np.where(PAN[:48, :48] > 4000, 6, 4), 20)
    assert set(np.unique(sp.sharpen(sp.open_image(classes)))) == {4, 6}


def test_a_pair_with_rpcs_gets_those_of_its_pan_band_which_may_be_short(command, tmp_path):
    def with_rpcs(name, pixels, middle):
        terms = {key: [float(n == 0) for n in range(20)] for key in ("line_den", "samp_den")}
        terms["line_num"], terms["samp_num"] = np.eye(20)[[2, 1]].tolist()
        place = {"height": (0, 100), "lat": (45, 0.01), "long": (3, 0.01)}
        place |= dict.fromkeys(("line", "samp"), (middle, middle))
        rpcs = RPC(
            **{f"{key}_coeff": value for key, value in terms.items()},
            **{f"{key}_off": offset for key, (offset, _) in place.items()},
            **{f"{key}_scale": scale for key, (_, scale) in place.items()},
        )
        return write(tmp_path / name, pixels, 1, crs=None, transform=None, rpcs=rpcs)

    bands, pan = with_rpcs("bands.tif", coarse(PHOTO, 4), 24), with_rpcs("pan.tif", PAN[:-3], 95)
    command("sharpen", bands, tmp_path / "a.tif", "--sharp-bands", pan)
    with rasterio.open(tmp_path / "a.tif") as result, rasterio.open(pan) as sharp:
        assert result.shape == sharp.shape
        assert result.rpcs.to_dict() == sharp.rpcs.to_dict()
        assert np.abs(result.read() - PHOTO[:, :-3]).mean() < 100


def test_a_zip_of_something_else_is_named(refusal, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "nothing")
    assert "not an image of a known kind" in refusal(
        "sharpen", tmp_path / "a.zip", tmp_path / "a.tif"
    )
