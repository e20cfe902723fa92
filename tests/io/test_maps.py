"""What a map says of its place and its pixels lasts through every command. GDAL reads results."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from skimage import data

PIXELS = np.moveaxis(data.astronaut()[100:140, 200:250], -1, 0).clip(1)
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 5e6)}
BOUNDS = (600_000, 4_999_600, 600_500, 5_000_000)


def created(path, bands=PIXELS, **profile):
    file = rasterio.open(
        path, "w", "GTiff", *bands.shape[:0:-1], len(bands), dtype=bands.dtype, **profile
    )
    file.write(bands)
    return file


@pytest.fixture
def resolved(command, tmp_path):
    def run(source, *flags):
        command("resolve", source, tmp_path / "out.tif", "--prior", "tikhonov", *flags)
        return rasterio.open(tmp_path / "out.tif")

    return run


@pytest.mark.parametrize("names", ["a.png a.pgw", "a.jpg a.jgw", "A.TIF A.TFW", "a.tif a.tifw"])
def test_world_files(resolved, tmp_path, names):
    picture, sidecar = (tmp_path / name for name in names.split())
    Image.fromarray(np.moveaxis(PIXELS, 0, -1)).save(picture)
    sidecar.write_text("10\n0\n0\n-10\n600005\n4999995\n")
    assert tuple(resolved(picture).bounds) == BOUNDS


@pytest.mark.parametrize(
    "kind", ["PNG a.png", "VRT a.vrt", "ENVI a.dat", "HFA a.img", "netCDF a.nc"]
)
def test_other_drivers_and_aux_xml(resolved, tmp_path, kind):
    created(tmp_path / "plain.tif", PIXELS[:1], **PLACE).close()
    driver, name = kind.split()
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / name, driver=driver)
    result = resolved(tmp_path / name)
    assert (tuple(result.bounds), result.crs.to_epsg()) == (BOUNDS, 32631)


def test_a_vrt_of_data_on_a_network_is_refused_unopened(refusal, tmp_path):
    (tmp_path / "a.vrt").write_text(
        "<VRTDataset><SourceFilename>/vsicurl/http://localhost:1/a</SourceFilename>"
    )
    assert "on a network" in refusal("resolve", tmp_path / "a.vrt", tmp_path / "b.tif")


def test_rpcs_in_a_file_of_their_own(resolved, tmp_path):
    terms, one = [0.0] * 20, [1.0] + [0.0] * 19
    rpcs = rasterio.rpc.RPC(
        0, 100, 45, 1, one, [0, 0, 1, *terms[3:]], 20, 20, 3, 1, one, [0, 1, *terms[2:]], 25, 25
    )
    created(tmp_path / "a.tif", rpcs=rpcs, profile="BASELINE", rpb="YES").close()
    (tmp_path / "a.tif.aux.xml").unlink(missing_ok=True)
    assert (tmp_path / "a.RPB").exists()
    assert resolved(tmp_path / "a.tif").rpcs.line_off == 40.5


@pytest.mark.parametrize("side", [1, 12])
def test_a_rotated_pole_and_band_tags(resolved, tmp_path, side):
    crs = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    with created(
        tmp_path / "a.tif",
        np.tile(PIXELS, (1, side, side)),
        crs=crs,
        transform=rasterio.Affine.scale(0.1, -0.1),
    ) as file:
        file.update_tags(2, wavelength="560", STATISTICS_MEAN="3")
    result = resolved(tmp_path / "a.tif")
    assert result.crs == rasterio.open(tmp_path / "a.tif").crs
    assert result.tags(2) == {"wavelength": "560"}
    assert (
        (result.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG")
        == bool(result.overviews(1))
        == (side > 1)
    )


def test_control_points_with_pixel_is_point(resolved, tmp_path):
    points = [
        GroundControlPoint(r, c, 3 + c / 100, 45 - r / 100) for r, c in [(0, 0), (40, 0), (9, 50)]
    ]
    with created(tmp_path / "a.tif", gcps=points, crs="EPSG:4326") as file:
        file.update_tags(AREA_OR_POINT="Point")
    before = [(2 * p.row, 2 * p.col) for p in rasterio.open(tmp_path / "a.tif").gcps[0]]
    assert [(p.row, p.col) for p in resolved(tmp_path / "a.tif").gcps[0]] == before


def test_alpha_marks_missing_pixels_but_near_infrared_is_a_band(resolved, tmp_path):
    opaque = np.indices((1, 40, 50))[2] >= 15
    created(
        tmp_path / "a.tif", np.vstack([PIXELS * opaque, 255 * opaque.astype("u1")]), **PLACE
    ).close()
    result = resolved(tmp_path / "a.tif").read()
    np.testing.assert_array_equal(np.isnan(result), ~opaque.repeat(3, 0).repeat(2, 1).repeat(2, 2))
    created(tmp_path / "b.tif", PIXELS[[0, 1, 2, 0]], **PLACE).close()
    assert resolved(tmp_path / "b.tif", "--overwrite").count == 4


@pytest.mark.parametrize("job", ["resolve", "sharpen"])
def test_classes_are_repeated_and_never_blended(command, tmp_path, job):
    classes = PIXELS[:1] // 60
    with created(tmp_path / "a.tif", np.vstack([PIXELS[:1], classes]), **PLACE) as file:
        file.descriptions = ("red", "SCL")
    with created(tmp_path / "b.tif", classes, **PLACE) as file:
        file.write_colormap(1, {n: (50 * n, 9, 9, 255) for n in range(5)})
    for name, band in (("a", 2), ("b", 1)):
        command(job, tmp_path / f"{name}.tif", tmp_path / f"{name}2.tif")
        result = rasterio.open(tmp_path / f"{name}2.tif")
        np.testing.assert_array_equal(result.read(band), classes[0].repeat(2, 0).repeat(2, 1))
    assert result.colormap(1)[3] == (150, 9, 9, 255)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_xarrays_store_keeps_fill_scale_and_crs(resolved, tmp_path, zarr_format, dtype):
    values = np.where(np.arange(50) < 10, np.nan, PIXELS[0] / 2)
    places = {"y": 5e6 - 5 - 10 * np.arange(40), "x": 6e5 + 5 + 10 * np.arange(50)}
    places["spatial_ref"] = ((), 0, {"crs_wkt": rasterio.CRS.from_epsg(32631).to_wkt()})
    scene = xr.Dataset({"red": (("y", "x"), values, {"grid_mapping": "spatial_ref"})}, places)
    packing = {"red": {"dtype": dtype, "scale_factor": 0.5, "_FillValue": -9999}}
    scene.to_zarr(
        tmp_path / "a.zarr", zarr_format=zarr_format, encoding=packing, consolidated=False
    )
    result = resolved(tmp_path / "a.zarr")
    band = result.read(1, masked=True) * result.scales[0]
    assert (tuple(result.bounds), result.crs.to_epsg()) == (BOUNDS, 32631)
    assert band.mask.sum() == 80 * 20
    assert band.mean() == pytest.approx(np.nanmean(values), rel=0.01)


def test_a_class_map_has_nodata_and_colours(command, tmp_path):
    created(tmp_path / "a.tif", PIXELS * (np.arange(50) > 9), nodata=0, **PLACE).close()
    command("segment", tmp_path / "a.tif", tmp_path / "b.tif", "--method", "kmeans")
    result = rasterio.open(tmp_path / "b.tif")
    assert (result.nodata, result.colorinterp) == (0, (ColorInterp.palette,))
    assert len({result.colormap(1)[n] for n in range(6)}) == 6
