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
    "smap": "xnm,ynm,znm,frame,phot\n100,300,-300,1,900\n200,500,300,8,800\n",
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
