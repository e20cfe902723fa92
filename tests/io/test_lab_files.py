"""Files as microscopes and their programs write them, and the public way in and out."""

import json
import struct

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
import zarr
from skimage import data

import napari_subpixel as sp

PLANES = np.random.default_rng(0).integers(100, 200, (12, 16, 16)).astype("u2")


def ome(body, uuid=0):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<OME xmlns="{schema}" UUID="urn:uuid:{uuid}">{body}</OME>'


def image_xml(number, holder, size=0.1, channels=1, times=1):
    return (
        f'<Image ID="Image:{number}"><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="16" '
        f'SizeY="16" SizeZ="1" SizeC="{channels}" SizeT="{times}" PhysicalSizeX="{size}" '
        f'PhysicalSizeY="{size}">{holder}</Pixels></Image>'
    )


def held_by(name, uuid, count=1):
    return (
        f'<TiffData PlaneCount="{count}"><UUID FileName="{name}">urn:uuid:{uuid}</UUID></TiffData>'
    )


def described(path, pixels, text, **options):
    tifffile.imwrite(
        path, pixels, description=text, metadata=None, photometric="minisblack", **options
    )


def test_each_position_has_its_own_file_and_one_output(command, tmp_path):
    body = "".join(image_xml(n, held_by(f"{n}.ome.tif", n)) for n in range(3))
    for n in range(3):
        described(tmp_path / f"{n}.ome.tif", PLANES[n], ome(body, n))
    for n in range(3):
        np.testing.assert_array_equal(sp.open_image(tmp_path / "1.ome.tif", series=n), PLANES[n])
    command(
        "resolve", *sorted(tmp_path.iterdir()), tmp_path / "out/{name}.tif", "--prior", "tikhonov"
    )
    assert len(list((tmp_path / "out").iterdir())) == 3


@pytest.mark.parametrize("opened", ["a.ome.tif", "a.companion.ome"])
def test_a_companion_gives_the_axes(tmp_path, opened):
    described(
        tmp_path / "a.ome.tif", PLANES[:6], ome('<BinaryOnly MetadataFile="a.companion.ome"/>', 1)
    )
    (tmp_path / "a.companion.ome").write_text(
        ome(image_xml(0, held_by("a.ome.tif", 1, 6), 0.2, 2, 3), 2)
    )
    image = sp.open_image(tmp_path / opened)
    np.testing.assert_array_equal(image, PLANES[:6].reshape(3, 2, 16, 16))
    assert (image.dims, float(image.x[1])) == (tuple("tcyx"), 0.2)


def test_an_image_with_no_pixels_shifts_nothing(tmp_path):
    body = image_xml(0, "<MetadataOnly/>", 9) + image_xml(1, '<TiffData PlaneCount="1"/>', 0.3)
    described(tmp_path / "a.ome.tif", PLANES[0], ome(body))
    assert float(sp.open_image(tmp_path / "a.ome.tif").x[1]) == 0.3


def test_a_renamed_channel_keeps_its_new_name(tmp_path):
    sp.save_image(
        xr.DataArray(PLANES[:2], {"c": ["old", "b"]}, list("cyx")), path := tmp_path / "a.tif"
    )
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('Name="old"', 'Name="new"'))
    assert sp.open_image(path).c.values.tolist() == ["new", "b"]


def micromanager(path, planes, places, **planned):
    """Write Micro-Manager's header and index around planes at (channel, slice, frame, position)."""
    summary = json.dumps({"MicroManagerVersion": "2", "PixelSize_um": 0.11} | planned).encode()
    body, index = bytearray(struct.pack("<2sH9I", b"II", 42, *[0] * 7, 2355492, len(summary))), b""
    body += summary + bytes(len(summary) % 2)
    link = 4
    for plane, place in zip(planes, places, strict=True):
        at = len(body)
        tags = [
            (256, 4, 1, 16),
            (257, 4, 1, 16),
            (258, 3, 1, 16),
            (262, 3, 1, 1),
            (273, 4, 1, at + 110),
        ]
        tags += [(278, 4, 1, 16), (279, 4, 1, 512), (51123, 2, 8, at + 102)]
        body[link : link + 4], link = struct.pack("<I", at), at + 98
        body += struct.pack("<H", 8) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += bytes(4) + b'{"a":1}\0' + plane.astype("<u2").tobytes()
        index += struct.pack("<5I", *place, at)
    body[8:16] = struct.pack("<2I", 54773648, len(body))
    path.write_bytes(body + struct.pack("<2I", 3453623, len(planes)) + index)


def test_micromanager_stopped_early_and_a_position_alone(tmp_path):
    places = [(n % 2, 0, n // 2, 3) for n in range(7)]
    micromanager(
        path := tmp_path / "a_MMStack_Pos3.ome.tif",
        PLANES[:7],
        places,
        Frames=99,
        Positions=4,
        ChNames=["a", "b"],
    )
    with pytest.warns(UserWarning, match="last time point"):
        image = sp.open_image(path)
    np.testing.assert_array_equal(image, PLANES[:6].reshape(3, 2, 16, 16))
    assert (image.c.values.tolist(), float(image.x[1])) == (["a", "b"], 0.11)


def test_a_result_or_a_crop_beside_a_stack_is_no_part_of_it(tmp_path):
    stack = tmp_path / "run_MMStack_Pos0.ome.tif"
    micromanager(stack, PLANES[:3], [(0, 0, t, 0) for t in range(3)])
    sp.save_image(PLANES[0], tmp_path / "run_MMStack_Pos0_sharp.ome.tif")
    tifffile.imwrite(tmp_path / "run_MMStack_Pos0-1.tif", PLANES[:2, :8], imagej=True)
    for path in (stack, tmp_path):
        np.testing.assert_array_equal(sp.open_image(path), PLANES[:3])


def test_independent_micromanager_files_are_all_read(tmp_path):
    for n in range(3):
        micromanager(
            tmp_path / f"snap{n}_MMStack_Pos0.ome.tif", PLANES[n : n + 1], [(0, 0, 0, 0)], Frames=1
        )
    np.testing.assert_array_equal(sp.open_image(tmp_path), PLANES[:3])


@pytest.mark.parametrize(
    "name", ["img_channel00{c}_position000_time00000000{t}_z000", "img_00000000{t}_dye{c}_000"]
)
def test_micromanagers_separate_files_keep_their_channels(tmp_path, name):
    for n, plane in enumerate(PLANES[:6]):
        tifffile.imwrite(tmp_path / f"{name.format(c=n % 2, t=n // 2)}.tif", plane)
    np.testing.assert_array_equal(sp.open_image(tmp_path), PLANES[:6].reshape(3, 2, 16, 16))


def test_ome_zarr_versions(tmp_path):
    old = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    old.create_array(
        "0", data=PLANES[None, None], chunk_key_encoding={"name": "v2", "separator": "/"}
    )
    old.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    header = json.loads((tmp_path / "a.zarr/0/.zarray").read_text())
    del header["dimension_separator"]
    (tmp_path / "a.zarr/0/.zarray").write_text(json.dumps(header))
    np.testing.assert_array_equal(sp.open_image(tmp_path / "a.zarr").squeeze(), PLANES)
    new = zarr.open_group(tmp_path / "b.zarr", mode="w")
    new.create_array("0", data=PLANES[0])
    steps = [{"type": "scale", "scale": [2, 2]}, {"type": "translation", "translation": [5, 7]}]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "sequence", "transformations": steps}],
    }
    systems = [
        {"name": "s", "axes": [{"name": a, "type": "space", "unit": "micrometer"} for a in "yx"]}
    ]
    new.attrs["ome"] = {
        "version": "0.6",
        "multiscales": [{"coordinateSystems": systems, "datasets": [level]}],
    }
    assert sp.open_image(tmp_path / "b.zarr").x[:2].values.tolist() == [7, 9]
    new.attrs["ome"] = new.attrs["ome"] | {"version": "1.0"}
    with pytest.raises(ValueError, match=r"OME-Zarr 1\.0"):
        sp.open_image(tmp_path / "b.zarr")


def test_palettes_and_imagejs_signed_numbers(rng, tmp_path):
    palette, indices = rng.integers(0, 256, (3, 256)), PLANES[0].astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=(257 * palette).astype("u2"))
    np.testing.assert_array_equal(sp.open_image(tmp_path / "a.tif"), palette[:, indices])
    described(
        tmp_path / "b.tif",
        PLANES[0] + 32_600,
        "ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\nvunit=Gray Value\n",
    )
    np.testing.assert_array_equal(sp.open_image(tmp_path / "b.tif"), PLANES[0].astype(int) - 168)


def test_an_unknown_kind_is_named(tmp_path):
    (tmp_path / "a.oib").write_bytes(b"something")
    with pytest.raises(
        ValueError, match=r"from Olympus FluoView.*pip install bioio bioio-bioformats"
    ):
        sp.open_image(tmp_path / "a.oib")


@pytest.mark.parametrize("name", ["b.tif", "b.ome.zarr"])
def test_a_dataarray_keeps_its_labels_through_a_job_and_a_file(tmp_path, name):
    coords = {"c": ["GFP", "RFP"], "y": 3 + 0.1 * np.arange(90), "x": 0.1 * np.arange(80)}
    attrs = {"numerical_aperture": 1.4, "wavelength": [520, 600]}
    image = xr.DataArray(data.astronaut()[:90, :80, :2], coords, list("yxc"), attrs=attrs)
    report = sp.sharpen_with_report(image)
    assert report.found[1].startswith("RFP: resolves ")
    sp.save_image(report.image, tmp_path / name)
    again = sp.open_image(tmp_path / name)
    xr.testing.assert_allclose(again, report.image.transpose("c", ...))
    assert (float(again.y[0]), again.attrs["wavelength"]) == (pytest.approx(2.975), [520, 600])
    assert sp.simulate_acquisition(again).y.values == pytest.approx(coords["y"])
    assert sp.segment(image).dims == ("y", "x")
    with pytest.raises(ValueError, match="would change the input"):
        sp.save_image(again, tmp_path / name)
    if name.endswith("tif"):
        assert not tifffile.TiffFile(tmp_path / name).pages[0].is_tiled


def test_maps_work_with_rioxarray(tmp_path):
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 5e6)}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 16, 16, 2, dtype="uint16", **place
    ) as file:
        file.write(PLANES[:2])
    for image in (sp.open_image(tmp_path / "a.tif"), rioxarray.open_rasterio(tmp_path / "a.tif")):
        fine = sp.super_resolve(image, prior="tikhonov")
        sp.save_image(fine, tmp_path / "b.tif")
        with rasterio.open(tmp_path / "b.tif") as saved:
            assert fine.rio.transform() == saved.transform == rasterio.Affine(5, 0, 6e5, 0, -5, 5e6)
            assert fine.rio.crs == saved.crs == place["crs"]


def _second_scene(czifile, path):
    if hasattr(czifile, "CziImage"):
        return czifile.imread(path, scene=1).squeeze()
    return czifile.imread(path).squeeze()[1]


def test_real_vendor_files_equal_their_own_libraries(public_data):
    import czifile
    import liffile
    import nd2

    folder = public_data / "vendor"
    scene = sp.open_image(path := folder / "xyz__multiple_images.czi", series=1)
    np.testing.assert_array_equal(scene, _second_scene(czifile, path))
    assert (scene.attrs["modality"], float(scene.z[1])) == ("confocal", pytest.approx(0.3))
    sweep = sp.open_image(path := folder / "wavelength_sweep.lif", series=2)
    np.testing.assert_array_equal(sweep, liffile.imread(path, image=2))
    assert (sweep.dims, sweep.attrs["numerical_aperture"]) == (tuple("tczyx"), 1.3)
    for _ in range(8):
        np.testing.assert_array_equal(
            sp.open_image(path := folder / "example-zstack.nd2"), nd2.imread(path)
        )
    path = next(folder.glob("*MMStack*"))
    np.testing.assert_array_equal(sp.open_image(path, series=1), tifffile.imread(path)[:, 1])
