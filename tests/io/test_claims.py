"""Two runs never share an output."""

import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_subpixel as sp
from napari_subpixel._steps import finish
from napari_subpixel.io.claims import claimed
from napari_subpixel.io.images.record import Axis, in_order
from napari_subpixel.io.images.writing import Destination

IMAGE = in_order(np.ones((20, 20), "f4"), [Axis("y"), Axis("x")])
HOLDER = """
import sys, time, pathlib
from napari_subpixel.io.claims import claimed
with claimed(pathlib.Path(sys.argv[1])):
    print(flush=True)
    time.sleep(100)
"""


def test_a_second_run_is_refused_and_the_first_keeps_its_pixels(tmp_path):
    path = tmp_path / "out.tif"
    with closing(Destination(path).save(IMAGE)) as first:
        next(first)
        with pytest.raises(ValueError, match="Another run is writing"):
            sp.save_image(np.zeros((20, 20)), path)
        finish(first)
    assert (tifffile.imread(path) == 1).all()
    assert list(tmp_path.iterdir()) == [path]


def test_a_result_that_appeared_meanwhile_is_kept(tmp_path):
    late = Destination(tmp_path / "out.tif")
    sp.save_image(np.zeros((20, 20)), late.path)
    with pytest.raises(ValueError, match="exists"):
        finish(late.save(IMAGE))


def test_a_live_runs_lock_holds_and_a_dead_ones_does_not(tmp_path):
    path, table = tmp_path / "out.csv", pd.DataFrame({"frame": [0], "y": [1.0], "x": [2.0]})
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        try:
            with pytest.raises(ValueError, match="Another run is writing"):
                sp.write_localizations(table, path, pixel_size=100)
        finally:
            other.kill()
    sp.write_localizations(table, path, pixel_size=100)
    assert len(sp.read_localizations(path)) == 1


def test_a_movie_is_not_located_into_a_table_in_use(tmp_path, refusal, rng):
    tifffile.imwrite(movie := tmp_path / "a.tif", rng.poisson(50, (6, 20, 20)).astype("u2"))
    with claimed(out := tmp_path / "out.csv"):
        assert "Another run" in refusal("localize", movie, out, "--pixel-size", 100)


def test_a_full_disk_is_told_in_a_unit_that_shows(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(ValueError, match=r"3\.2 kB .* 100 bytes is free"):
        Destination(tmp_path / "out.tif").check(IMAGE)
