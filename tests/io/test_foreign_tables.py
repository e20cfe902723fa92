"""Other programs' tables, each holding the same two molecules in its own convention."""

import json
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import napari_subpixel as sp

EXPECTED = [[0, 2.5, 0.5, -300, 900], [7, 4.5, 1.5, 300, 800]]
FIELDS = "Position-0-0 Position-1-0 Position-2-0 ImageNumber-0-0 Amplitude-0-0"
TEXTS = {
    "elyra": "Index\tFirst Frame\tPosition X [nm]\tPosition Y [nm]\t"
    "Position Z [nm]\tNumber Photons\n"
    "1\t1\t100\t300\t-300\t900\n2\t8\t200\t500\t300\t800\n\0\nVoxelSizeX : 0.1 um\n",
    "nstorm": "X\tY\tXc\tYc\tZ\tZc\tFrame\tPhotons\n9\t9\t100\t300\t9\t-300\t1\t900\n"
    "9\t9\t200\t500\t9\t300\t8\t800\n",
    "rapidstorm": "# <localizations>"
    + "".join(f'<field identifier="{name}" />' for name in FIELDS.split())
    + "</localizations>\n50 250 -300 0 9e+002\n150 450 300 7 800\n",
    "smap": "xnm,ynm,znm,frame,phot\n150,350,-300,1,900\n250,550,300,8,800\n",
    "decode": '# {"xy_unit": "px", "px_size": [100.0, 100.0]}\n'
    "x,y,z,phot,frame_ix\n0.5,2.5,-300,900,0\n1.5,4.5,300,800,7\n",
}
COLUMNS = {
    "x": [100, 200],
    "y": [300, 500],
    "z": [-300, 300],
    "frame": [1, 8],
    "intensity": [900, 800],
}


def write(folder, kind):
    if kind in TEXTS:
        (path := folder / "a.txt").write_text(TEXTS[kind])
    elif kind == "mat":
        loc = dict(zip(("xnm", "ynm", "znm", "frame", "phot"), COLUMNS.values(), strict=True))
        loc |= {name: np.add(loc[name], 50) for name in ("xnm", "ynm")}
        savemat(path := folder / "a_sml.mat", {"saveloc": {"loc": loc}})
    elif kind == "h5":
        with h5py.File(path := folder / "a.h5", "w") as file:
            file["data/xyz"] = [[50, 250, -300], [150, 450, 300]]
            file["data/phot"], file["data/frame_ix"] = [900, 800], [0, 7]
            file.create_group("meta").attrs["xy_unit"] = "nm"
    else:
        form = {
            "mode": "binary",
            "headers": list(COLUMNS),
            "dtype": ["float32"] * 5,
            "shape": [1] * 5,
        }
        files = [{"name": "t.bin", "type": "table", "format": "f", "rows": 2}]
        with zipfile.ZipFile(path := folder / "a.smlm", "w") as archive:
            archive.writestr("manifest.json", json.dumps({"formats": {"f": form}, "files": files}))
            archive.writestr("t.bin", pd.DataFrame(COLUMNS).to_numpy("<f4").tobytes())
    return path


@pytest.mark.parametrize("kind", [*TEXTS, "mat", "h5", "smlm"])
def test_each_convention_gives_the_same_table_and_survives_ours(tmp_path, kind):
    table = sp.read_localizations(write(tmp_path, kind), pixel_size=100)
    sp.write_localizations(table, tmp_path / "b.csv")
    for each in (table, sp.read_localizations(tmp_path / "b.csv")):
        np.testing.assert_allclose(each[["frame", "y", "x", "z", "photons"]], EXPECTED)


def test_depth_and_both_widths_pass_between_formats(tmp_path):
    (tmp_path / "a.csv").write_text(
        "frame,x [nm],y [nm],z [nm],sigma1 [nm],sigma2 [nm],p\n"
        "1,500,500,-300,120,240,0.00003\n2,500,500,300,200,110,1\n3,500,500,330,200,110,1\n"
    )
    table = sp.read_localizations(tmp_path / "a.csv", pixel_size=100)
    assert sp.merge_localizations(table)["z"].tolist() == [-300, 315]
    sp.write_localizations(table, tmp_path / "a.hdf5")
    with h5py.File(tmp_path / "a.hdf5", "r+") as file:
        np.testing.assert_allclose(file["locs"][0][["z", "sx", "sy"]].tolist(), [-300, 1.2, 2.4])
        file["metadata"] = json.dumps([{"Width": 9, "Height": 9, "Frames": 3}, {"Pixelsize": 100}])
    (tmp_path / "a.yaml").unlink()
    sp.write_localizations(sp.read_localizations(tmp_path / "a.hdf5"), tmp_path / "b.csv")
    again = pd.read_csv(tmp_path / "b.csv", dtype={"p": str})
    np.testing.assert_allclose(
        again.loc[0, ["z [nm]", "sigma1 [nm]", "sigma2 [nm]"]].tolist(), [-300, 120, 240], rtol=1e-6
    )
    assert again.loc[0, "p"] == "0.00003"


def test_failed_fits_are_dropped_with_a_count(tmp_path):
    (tmp_path / "a.csv").write_text("frame,x [nm],y [nm]\n1,100,100\n2,NaN,NaN\n8,300,100\n")
    with pytest.warns(UserWarning, match="1 rows whose fit failed"):
        assert len(sp.read_localizations(tmp_path / "a.csv", pixel_size=100)) == 2


def test_smap_counts_from_one_and_from_the_sensors_corner(tmp_path):
    from scipy.io import savemat

    rows = {"xnm": [120 * 11.0, 120 * 15.5], "ynm": [120 * 21.0, 120 * 23.0], "frame": [1, 2]}
    info = {"cam_pixelsize_um": [0.12, 0.12], "roi": [10, 20, 64, 64]}
    savemat(tmp_path / "a_sml.mat", {"saveloc": {"loc": rows, "file": {"info": info}}})
    table = sp.read_localizations(tmp_path / "a_sml.mat")
    np.testing.assert_allclose(table[["frame", "y", "x"]], [[0, 0, 0], [1, 2, 4.5]], atol=1e-9)
    assert table.attrs["pixel_size"] == 120


def test_picassos_axial_precision_and_cluster_centres(tmp_path):
    names = ("frame", "x", "y", "z", "lpz")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["locs"] = np.array([(7.6, 1, 2, 30, 25)], [(name, "f4") for name in names])
    table = sp.read_localizations(tmp_path / "a.hdf5", pixel_size=100)
    np.testing.assert_allclose(table[["frame", "mean_frame", "uncertainty_z"]], [[8, 7.6, 25]])
    sp.write_localizations(table, tmp_path / "b.hdf5")
    with h5py.File(tmp_path / "b.hdf5") as file:
        assert list(file["locs"]["lpz"]) == [25]


def test_onis_positions_in_nm_count_and_not_those_in_pixels(tmp_path):
    (tmp_path / "a.csv").write_text("Frame,X (nm),Y (nm),X (pix),Y (pix)\n1,250,150,9,9\n")
    table = sp.read_localizations(tmp_path / "a.csv", pixel_size=100)
    np.testing.assert_allclose(table[["y", "x"]], [[1, 2]])


def test_rapidstorms_tracks_give_their_members(tmp_path):
    names = ("Position-0-0", "Position-1-0", "ImageNumber-0-0")
    fields = "".join(f'<field identifier="{name}" />' for name in names)
    (tmp_path / "a.txt").write_text(
        f'# <localizations>{fields}<localizations repetitions="variable">{fields}</localizations>'
        "</localizations>\n150 100 0 2 100 100 0 200 100 1\n700 300 5 1 700 300 5\n"
    )
    table = sp.read_localizations(tmp_path / "a.txt", pixel_size=100)
    assert table[["frame", "x", "track"]].to_numpy().tolist() == [[0, 1, 0], [1, 2, 0], [5, 7, 1]]
