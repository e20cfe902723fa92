import csv
import json

import h5py
import pandas as pd
import pytest
import yaml

import napari_subpixel as sp

PLAIN = (
    '"id","frame","x [nm]","y [nm]","intensity [photon]","note"\n'
    "1,1,50.5,1250.25,900.5,a\n"
    "2,3,450,150,1200,b\n"
)
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table():
    table = pd.DataFrame(
        {
            "frame": [0, 4, 4],
            "y": [0.0, 7.25, 3.0],
            "x": [1.5, 2.0, 3.0],
            "photons": [900.0, 1500.0, 20.0],
            "background": 30.0,
            "uncertainty": 0.125,
            "sigma": 1.25,
            "split": [False, True, False],
            "=note": ['=1+1, "µ"\nnext', "007", "NA"],
            "digits": ["007", "1", "2"],
        }
    )
    table.attrs = {"pixel_size": 160.0, "shape": (9, 16, 12)}
    return table


@pytest.mark.parametrize("name", ["t.csv", "t.hdf5"])
def test_round_trip(tmp_path, table, name):
    sp.write_localizations(table, tmp_path / name)
    again = sp.read_localizations(tmp_path / name)
    expected = table.assign(id=[1, 2, 3]) if name == "t.csv" else table
    pd.testing.assert_frame_equal(again, expected, check_like=True, check_dtype=False)
    assert again.attrs == table.attrs


def test_csv_follows_thunderstorms_conventions(tmp_path, table):
    sp.write_localizations(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        row = next(csv.DictReader(file))
    names = (
        "id",
        "frame",
        "x [nm]",
        "y [nm]",
        "sigma [nm]",
        "uncertainty_xy [nm]",
        "intensity [photon]",
    )
    assert [float(row[name]) for name in names] == [1, 1, 320, 80, 200, 20, 900]
    assert row["'=note"].startswith("'=1+1")


def test_hdf5_follows_picassos_conventions(tmp_path, table):
    sp.write_localizations(table, tmp_path / "t.hdf5")
    with h5py.File(tmp_path / "t.hdf5") as file:
        locs = file["locs"][()]
    floats = ("x", "y", "photons", "sx", "sy", "bg", "lpx", "lpy")
    assert locs.dtype.descr[:9] == [("frame", "<u4"), *((name, "<f4") for name in floats)]
    assert locs[1].tolist()[:9] == (4, 2, 7.25, 1500, 1.25, 1.25, 30, 0.125, 0.125)
    info = yaml.safe_load((tmp_path / "t.yaml").read_text())
    assert [info[key] for key in ("Frames", "Height", "Width", "Pixelsize")] == [9, 16, 12, 160]
    with pytest.warns(UserWarning, match="Picasso will skip 3 rows"):
        sp.write_localizations(table.assign(x=-0.2), tmp_path / "t.hdf5")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        SEMICOLONS.encode(),
        SEMICOLONS.replace("1250,25", "1.250,25").encode(),
        PLAIN.replace("1250.25", '"1,250.25"').encode(),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace("frame", "Frame").replace("x [nm]", "X (NM)").encode(),
        ("Résultats;;;;;\n;;;;;\n" + SEMICOLONS + ";;;;;\n\n").encode("cp1252"),
        PLAIN.replace("\n", ",,\n").encode(),
    ],
)
def test_spreadsheet_variants_give_the_same_table(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    found = sp.read_localizations(tmp_path / "t.csv", pixel_size=100)
    expected = {
        "frame": [0, 2],
        "y": [12.0025, 1],
        "x": [0.005, 4],
        "photons": [900.5, 1200],
        "id": [1, 2],
        "note": ["a", "b"],
    }
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False)


@pytest.mark.parametrize(
    ("content", "options", "said"),
    [
        (PLAIN, {}, "give pixel_size"),
        (PLAIN + "Total,4,500.5,1400.25,2100.5,\n", {"pixel_size": 100}, "'Total' in row 3"),
        (PLAIN.replace("450", ""), {"pixel_size": 100}, "x is not a number in row 2"),
        ("x [nm]\ty [nm]\n1,250\t12,500\n", {"pixel_size": 100}, "decimals or for thousands"),
        ("frame,x,y\n1,3.5,4\n", {"pixel_size": 100}, "give units"),
        (PLAIN.replace("450", "n/a"), {"pixel_size": 100}, "'n/a' in row 2"),
        (PLAIN[:-5], {"pixel_size": 100}, "cut off"),
        (PLAIN.replace("50.5", "50,5"), {"pixel_size": 100}, "more cells"),
        ("a,b\n1,2\n", {}, "no header"),
    ],
)
def test_what_cannot_be_known_is_asked_for(tmp_path, content, options, said):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=f"t.csv.*{said}"):
        sp.read_localizations(tmp_path / "t.csv", **options)


def test_a_later_format_is_refused(tmp_path, table):
    sp.write_localizations(table, tmp_path / "t.csv")
    (tmp_path / "t.csv.json").write_text(json.dumps({"format": 2, "pixel_size": 160}))
    with pytest.raises(ValueError, match="upgrade"):
        sp.read_localizations(tmp_path / "t.csv")


def test_a_failed_write_leaves_nothing(tmp_path, table):
    with pytest.raises(ValueError, match="could not convert"):
        sp.write_localizations(table.assign(photons="many"), tmp_path / "t.csv")
    assert not list(tmp_path.iterdir())


def test_public_tables_open(public_data):
    first_x = {
        "tab_separated.csv": 67.2,
        "thunderstorm.csv": 330.7677,
        "thunderstorm_quoted_header.csv": 12.7011,
    }
    for name, x in first_x.items():
        assert sp.read_localizations(public_data / "tables" / name, pixel_size=100)["x"][
            0
        ] == pytest.approx(x)
    assert (
        sp.read_localizations(public_data / "tables/testdata_locs.hdf5").attrs["pixel_size"] == 130
    )
