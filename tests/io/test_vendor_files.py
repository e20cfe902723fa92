"""Each instrument's file is read as its maker means it."""

import struct
import sys
from types import SimpleNamespace

import dask.array
import h5py
import mrc
import mrcfile
import numpy as np
import pytest
import tifffile
import vendors
import zarr
from satellites import write

import napari_subpixel as sp

PLANES = np.random.default_rng(0).integers(100, 3000, (12, 16, 24)).astype("u2")


def step(image, axis):
    return pytest.approx(float(image[axis][1] - image[axis][0]), rel=1e-4)


@pytest.mark.parametrize("compression", [0, 5, 6])
def test_a_czi_gives_its_pixels_its_objective_and_each_channels_microscope(tmp_path, compression):
    modes = "".join(
        f"<Channel><AcquisitionMode>{mode}</AcquisitionMode></Channel>"
        for mode in ("WideField", "SpinningDiskConfocal")
    )
    information = (
        '<Image><ObjectiveSettings><ObjectiveRef Id="b"/></ObjectiveSettings>'
        f"<Dimensions><Channels>{modes}</Channels></Dimensions></Image><Instrument><Objectives>"
        '<Objective Id="a"><LensNA>0.44</LensNA></Objective>'
        '<Objective Id="b"><LensNA>1.1</LensNA></Objective></Objectives></Instrument>'
    )
    image = sp.open_image(vendors.czi(tmp_path / "a.czi", PLANES[:2], information, compression))
    np.testing.assert_array_equal(image, PLANES[:2])
    assert image.attrs["numerical_aperture"] == 1.1
    assert image.attrs["modality"] == ["widefield", "confocal"]


def test_each_channel_gets_the_psf_of_its_own_microscope(tmp_path):
    from napari_subpixel.estimation.settings import SharpenSettings
    from napari_subpixel.io.images.reading import open_images
    from napari_subpixel.jobs.plan import Request, Subject, plan_sharpening

    channels = {"AcquisitionMode": ["WideField", "SpinningDiskConfocal"]}
    metadata = {"axes": "CZYX", "Channel": channels}
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES.reshape(2, 6, 16, 24), metadata=metadata)
    optics = {"wavelength": 520, "numerical_aperture": 1.2, "refractive_index": 1.33}
    settings = SharpenSettings(channel_axis=0, z_axis=1, z_step=200, pixel_size=100, **optics)
    subject = Subject.of_record(open_images(tmp_path / "a.ome.tif")[0])
    volumes = plan_sharpening(subject, Request(settings)).job.volumes
    assert [volume.widefield for volume in volumes] == [True, False]


def test_a_sequential_scans_channels_come_in_the_order_of_its_steps(tmp_path):
    def setting(active, bands=""):
        detectors = "".join(
            f'<Detector Channel="{c}" IsActive="{int(c in active)}"/>' for c in (1, 2)
        )
        return (
            f"<ATLConfocalSettingDefinition><Spectro>{bands}</Spectro>"
            f"<DetectorList>{detectors}</DetectorList></ATLConfocalSettingDefinition>"
        )

    bands = (
        '<MultiBand Channel="1" LeftWorld="430" RightWorld="470"/>'
        '<MultiBand Channel="2" LeftWorld="600" RightWorld="640"/>'
    )
    steps = f"<LDM_Block_Sequential_List>{setting([2])}{setting([1])}</LDM_Block_Sequential_List>"
    hardware = f"{setting([1, 2], bands)}<LDM_Block_Sequential>{steps}</LDM_Block_Sequential>"
    image = sp.open_image(vendors.lif(tmp_path / "a.lif", PLANES[:2], hardware=hardware))
    np.testing.assert_array_equal(image, PLANES[:2])
    assert (image.attrs["wavelength"], image.attrs["modality"]) == ([620, 450], "confocal")


def test_an_xz_scan_has_depth_for_rows(tmp_path):
    image = sp.open_image(vendors.lif(tmp_path / "a.lif", PLANES[:1], rows="Z"))
    np.testing.assert_array_equal(image, PLANES[0])
    assert (image.name, step(image, "y"), step(image, "x")) == ("Series001 (xz)", 0.3, 0.1)


def test_results_get_names_of_their_own_that_windows_allows(tmp_path, command):
    names = {"a": "cell: 1|2?", "b": "cell: 1|2?", "c": "NUL"}
    files = [vendors.lif(tmp_path / f"{n}.lif", PLANES[:1], name) for n, name in names.items()]
    command("resolve", *files, tmp_path / "out/{name}.tif", "--prior", "tikhonov")
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"a cell_ 1_2_.tif", "b cell_ 1_2_.tif", "_NUL.tif"}


def test_an_lsms_tiles_and_positions_are_images_of_their_own(tmp_path):
    planes = PLANES.reshape(2, 2, 3, 16, 24)
    image = sp.open_image(vendors.lsm(tmp_path / "a.lsm", planes), series=2)
    np.testing.assert_array_equal(image, planes[1, 0])
    assert (image.dims, step(image, "z"), step(image, "x")) == (tuple("zyx"), 0.5, 0.2)


def test_ndtiff_is_one_movie_from_its_folder_or_any_file(tmp_path):
    places = [{"time": t, "channel": c} for t in range(3) for c in ("red", "green")]
    folder = vendors.ndtiff(tmp_path / "run", PLANES[:6], places)
    for path in (folder, folder / "run_NDTiffStack_1.tif"):
        image = sp.open_image(path)
        np.testing.assert_array_equal(image, PLANES[:6].reshape(3, 2, 16, 24))
        assert (list(image.c), step(image, "x")) == (["red", "green"], 0.108)


def test_each_tile_of_an_ndtiff_is_an_image(tmp_path):
    places = [{"column": x, "row": y, "z": z} for x in (-1, 0) for y in (0, 1) for z in (0, 1)]
    vendors.ndtiff(tmp_path / "run/Full resolution", PLANES[:8], places)
    np.testing.assert_array_equal(sp.open_image(tmp_path / "run", series=2), PLANES[4:6])


def test_deltavision_and_mrc(tmp_path):
    stack = PLANES.reshape(2, 6, 16, 24)
    notes = {"dx": 0.08, "dy": 0.08, "dz": 0.2, "wave0": 525, "wave1": 632}
    mrc.save(stack, str(tmp_path / "a.dv"), zAxisOrder="wz", metadata=notes)
    image = sp.open_image(tmp_path / "a.dv")
    np.testing.assert_array_equal(image, stack)
    assert (image.dims, step(image, "z"), step(image, "x")) == (tuple("czyx"), 0.2, 0.08)
    assert image.attrs["wavelength"] == [525, 632]
    mrcfile.write(tmp_path / "b.mrc", PLANES, voxel_size=(800, 800, 2000))
    image = sp.open_image(tmp_path / "b.mrc")
    np.testing.assert_array_equal(image, PLANES)
    assert (step(image, "z"), step(image, "x")) == (0.2, 0.08)


def test_imaris_loses_its_padding(tmp_path):
    def note(group, **notes):
        for name, text in notes.items():
            group.attrs[name] = np.frombuffer(str(text).encode(), "S1")

    stack = PLANES.reshape(2, 6, 16, 24)
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for c, volume in enumerate(stack):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {c}")
            group["Data"] = np.pad(volume, [(0, 2), (0, 0), (0, 8)])
            note(group, ImageSizeX=24, ImageSizeY=16, ImageSizeZ=6)
            about = file.create_group(f"DataSetInfo/Channel {c}")
            note(about, Name=f"dye {c}", LSMEmissionWavelength=f"{520 + 90 * c} nm")
        ends = {"ExtMin0": 10, "ExtMax0": 12.4, "ExtMax1": 1.6, "ExtMax2": 3}
        note(file.create_group("DataSetInfo/Image"), Unit="um", NumericalAperture=1.4, **ends)
    image = sp.open_image(tmp_path / "a.ims")
    np.testing.assert_array_equal(image, stack)
    assert (step(image, "z"), step(image, "x"), list(image.c)) == (0.5, 0.1, ["dye 0", "dye 1"])
    assert (image.attrs["wavelength"], image.attrs["numerical_aperture"]) == ([520, 610], 1.4)


def test_movies_with_a_sidecar(tmp_path, refusal):
    for name in ("a.raw", "a.dax"):
        PLANES.astype(">u2").tofile(tmp_path / name)
        with pytest.raises(ValueError, match="beside it"):
            sp.open_image(tmp_path / name)
    (tmp_path / "a.yaml").write_text(
        "Byte Order: '>'\nData Type: uint16\nFrames: 12\nHeight: 16\nWidth: 24\nPixelsize: 130\n"
    )
    (tmp_path / "a.inf").write_text(
        "data type = 16 bit integers (binary, big endian)\n"
        "frame dimensions = 24 x 16\nnumber of frames = 12\n"
    )
    for name in ("a.raw", "a.dax"):
        np.testing.assert_array_equal(sp.open_image(tmp_path / name), PLANES)
    assert step(sp.open_image(tmp_path / "a.raw"), "x") == 0.13
    assert "change the input" in refusal(
        "localize", tmp_path / "a.raw", tmp_path / "a.hdf5", "--overwrite"
    )
    PLANES[:11].tofile(tmp_path / "a.dax")
    with pytest.raises(ValueError, match="Check that it is complete"):
        sp.open_image(tmp_path / "a.dax")


def test_a_raw_file_with_envis_header_is_a_map(tmp_path):
    path = write(tmp_path / "a.raw", PLANES[:3], 10, driver="ENVI")
    np.testing.assert_array_equal(sp.open_image(path), PLANES[:3])


def test_spe_with_two_regions_and_a_note_after_each_frame(tmp_path):
    body = b"".join(plane.tobytes() + plane[:2].tobytes() + bytes(8) for plane in PLANES)
    header = bytearray(4100)
    for kind, offset, value in [("h", 108, 3), ("f", 1992, 3.0), ("Q", 678, 4100 + len(body))]:
        struct.pack_into(f"<{kind}", header, offset, value)
    regions = "".join(f'<DataBlock type="Region" width="24" height="{n}"/>' for n in (16, 2))
    frame = f'<DataBlock type="Frame" count="12" stride="{len(body) // 12}">{regions}</DataBlock>'
    footer = f"<SpeFormat>{frame}</SpeFormat>"
    (tmp_path / "a.spe").write_bytes(header + body + footer.encode())
    np.testing.assert_array_equal(sp.open_image(tmp_path / "a.spe", series=0), PLANES)
    np.testing.assert_array_equal(sp.open_image(tmp_path / "a.spe", series=1), PLANES[:, :2])


def test_each_field_of_a_plate_is_an_image(tmp_path):
    plate = zarr.open_group(tmp_path / "a.zarr", mode="w")
    plate.attrs["ome"] = {"plate": {"wells": [{"path": "A/1"}, {"path": "B/3"}]}}
    for number, well in enumerate(("A/1", "B/3")):
        plate.require_group(well).attrs["ome"] = {"well": {"images": [{"path": "0"}]}}
        field = plate.require_group(f"{well}/0")
        field.create_array("0", data=PLANES[number])
        levels = {"axes": [{"name": "y"}, {"name": "x"}], "datasets": [{"path": "0"}]}
        field.attrs["ome"] = {"version": "0.5", "multiscales": [levels]}
    image = sp.open_image(tmp_path / "a.zarr", series=1)
    np.testing.assert_array_equal(image, PLANES[1])
    assert image.name == "B3 0"


def test_other_vendors_go_through_bioio(tmp_path, monkeypatch):
    """Its readers for these need Java, so a stand-in answers as its BioImage does."""
    opened = SimpleNamespace(
        scenes=("Image:0",),
        set_scene=lambda _: None,
        dims=SimpleNamespace(order="TCZYX"),
        physical_pixel_sizes=SimpleNamespace(Z=0.4, Y=0.1, X=0.1),
        channel_names=["a", "b"],
        dask_data=dask.array.from_array(PLANES.reshape(1, 2, 6, 16, 24)),
    )
    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=lambda _: opened))
    (tmp_path / "a.oir").touch()
    image = sp.open_image(tmp_path / "a.oir")
    assert (image.dims, step(image, "z"), list(image.c)) == (tuple("czyx"), 0.4, ["a", "b"])


def test_a_sound_file_that_is_not_understood_is_not_called_incomplete(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANES.astype("c8"))
    with pytest.raises(ValueError, match=r"not real numbers\. If the program that wrote it"):
        sp.open_image(tmp_path / "a.tif")
