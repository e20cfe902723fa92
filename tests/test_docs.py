"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import tifffile
from interface import public_interface

from napari_subpixel import samples
from napari_subpixel.io.images.reading import READERS
from napari_subpixel.restoration.priors import PRIORS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def examples(name):
    return re.findall(r"^```(python|sh)\n(.*?)^```", PAGES[name].read_text("utf-8"), re.M | re.S)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """Work in a folder that holds small files of the names that the examples use."""
    monkeypatch.chdir(tmp_path)
    cells = samples.tissue().data[:, :48, :48]
    tifffile.imwrite("cells.ome.tif", np.stack([cells, cells // 2]), metadata={"axes": "CZYX"})
    tifffile.imwrite("movie.tif", samples.molecules().data[:60, :32, :32])
    tifffile.imwrite("burst.tif", samples.burst().data[:5, :48, :48], photometric="minisblack")
    beads, movie = samples.molecules_in_depth()
    tifffile.imwrite("beads.tif", beads.data)
    tifffile.imwrite("deep.tif", movie.data[:20])
    scene = samples.landscape().data[:, :48, :48]
    grid = {"crs": "EPSG:32631", "transform": rasterio.Affine(20, 0, 6e5, 0, -20, 5e6)}
    Path("bands").mkdir()
    for name, bands in {"scene": scene, "bands/B2": scene[:1], "bands/B3": scene[1:2]}.items():
        with rasterio.open(
            f"{name}.tif", "w", "GTiff", 48, 48, len(bands), dtype="uint16", **grid
        ) as file:
            file.write(bands)
    grid["transform"] = rasterio.Affine(10, 0, 6e5, 0, -10, 5e6)
    with rasterio.open("pan.tif", "w", "GTiff", 96, 96, 1, dtype="float64", **grid) as file:
        file.write(scene.mean(0).repeat(2, 0).repeat(2, 1), 1)


@pytest.mark.usefixtures("users_folder")
@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_examples_run(name, command):
    names = {}
    with mock.patch.dict(PRIORS), mock.patch.dict(READERS):
        for language, text in examples(name):
            if language == "python":
                exec(text, names)
                continue
            for program, *arguments in map(shlex.split, text.splitlines()):
                assert program == "subpixel"
                assert "Wrote" in command(*arguments)


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\(([^):#]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_names_every_function_and_flag():
    words = set(re.findall(r"[\w-]+", PAGES["reference.md"].read_text("utf-8")))
    lines = [line.split() for line in public_interface()]
    flags = {line[2].replace("--no-", "--") for line in lines if line[0] == "subpixel"}
    assert {line[0] for line in lines} | {f for f in flags if f[0] == "-"} <= words
