import errno
import os
import subprocess
import sys
import threading
import time

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import tifffile
import zarr
from distributed import Client, LocalCluster
from simulate import movie

import napari_subpixel as sp
from napari_subpixel.io.images.reading import open_images

FLAGS = ["--tile-size", "32"]


@pytest.fixture
def scene(tmp_path, photo):
    pixels = np.stack([photo * n for n in range(1, 9)]).astype("f4")
    tifffile.imwrite(tmp_path / "in.tif", pixels)
    return tmp_path / "in.tif", sp.super_resolve(pixels, tile_size=32)


@pytest.fixture
def disk(monkeypatch):
    """Counts the tiles that are written, and fills up after `room` of them."""
    write, state = zarr.Array.__setitem__, {"room": np.inf, "written": 0}

    def counted(*arguments):
        if state["written"] >= state["room"]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        state["written"] += 1
        write(*arguments)

    monkeypatch.setattr(zarr.Array, "__setitem__", counted)
    return state


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_full_disk_resumes_to_the_same_result(tmp_path, scene, disk, command, refusal, name):
    (source, expected), out = scene, tmp_path / name
    disk["room"] = 70
    assert "No space" in refusal("resolve", source, out, *FLAGS)
    assert not out.exists()
    for inside in ("", "store", "store/0"):
        with pytest.raises(ValueError, match="unfinished"):
            open_images(tmp_path / f"{name}.partial" / inside)
    disk["room"] = np.inf
    assert "other settings or input" in refusal("resolve", source, out, *FLAGS, "--no-isotropic")
    command("resolve", source, out, *FLAGS)
    assert disk["written"] == 8 * 5 * 5
    np.testing.assert_array_equal(open_images(out)[0].data, expected)
    assert {path.name for path in tmp_path.iterdir()} == {"in.tif", name}


def test_changed_input_is_not_resumed(tmp_path, scene, disk, command, refusal):
    source, out = scene[0], tmp_path / "out.zarr"
    disk["room"] = 10
    refusal("resolve", source, out, *FLAGS)
    disk["room"], stamp = np.inf, source.stat()
    tifffile.memmap(source)[0, 3, 3] += 0.01
    os.utime(source, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert "other settings or input" in refusal("resolve", source, out, *FLAGS)
    command("resolve", source, out, *FLAGS, "--overwrite")
    np.testing.assert_array_equal(
        zarr.open(out)["0"], sp.super_resolve(tifffile.imread(source), tile_size=32)
    )


def test_a_killed_run_resumes(tmp_path, scene, disk, command):
    (source, expected), out = scene, tmp_path / "out.zarr"
    script = "import sys; from napari_subpixel.cli.main import main; main(sys.argv[1:])"
    journal = tmp_path / "out.zarr.partial/journal"
    with subprocess.Popen(
        [sys.executable, "-c", script, "resolve", source, out, *FLAGS]
    ) as process:
        while process.poll() is None and not (journal.exists() and any(journal.read_bytes()[40:])):
            time.sleep(0.005)
        process.kill()
    assert not out.exists()
    command("resolve", source, out, *FLAGS)
    assert disk["written"] < 8 * 5 * 5
    np.testing.assert_array_equal(zarr.open(out)["0"], expected)


def test_output_is_replaced_only_on_request_and_never_the_input(tmp_path, scene, command, refusal):
    source, out = scene[0], tmp_path / "out.zarr"
    command("resolve", source, out, "--factor", 1)
    assert "--overwrite" in refusal("resolve", source, out)
    command("resolve", source, out, "--overwrite")
    assert zarr.open(out)["0"].shape == (8, 288, 288)
    (tmp_path / "link.tif").symlink_to(source)
    (tmp_path / "papers.zarr").mkdir()
    for given, target in (
        (source, source),
        (source, tmp_path / "link.tif"),
        (out, out / "a.zarr"),
        (out / "0", out),
    ):
        assert "would change the input" in refusal("resolve", given, target, "--overwrite")
    assert "other things" in refusal("resolve", source, tmp_path / "papers.zarr", "--overwrite")


def test_both_jobs_on_a_cluster_that_loses_a_worker(tmp_path, scene, rng, command):
    (source, expected), counts = scene, movie(rng)[0]
    table, journal = sp.localize(counts), tmp_path / "out.zarr.partial/journal"
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        victim, killed = cluster.workers[0].pid, []

        def kill_midway():
            while not (journal.exists() and any(journal.read_bytes()[40:])):
                time.sleep(0.005)
            os.kill(victim, 9)
            killed.append(not all(np.fromfile(journal, "<u4")))

        threading.Thread(target=kill_midway, daemon=True).start()
        command(
            "resolve",
            source,
            tmp_path / "out.zarr",
            *FLAGS,
            "--scheduler",
            cluster.scheduler_address,
        )
        assert killed == [True]
        np.testing.assert_array_equal(zarr.open(tmp_path / "out.zarr")["0"], expected)
        with Client(cluster):
            before = cluster.scheduler.n_tasks
            pd.testing.assert_frame_equal(sp.localize(counts), table)
            assert cluster.scheduler.n_tasks > before >= 8 * 5 * 5
            lazy = sp.super_resolve(da.from_array(tifffile.imread(source)), tile_size=32)
            np.testing.assert_array_equal(lazy[0].compute(), expected[0])


@pytest.mark.parametrize("shared", [True, False])
def test_workers_write_the_tiles_if_they_see_the_files(
    tmp_path, scene, command, monkeypatch, shared
):
    (source, expected), writers, write = scene, set(), zarr.Array.__setitem__

    def watched(*arguments):
        writers.add(threading.current_thread().name.startswith("subpixel"))
        write(*arguments)

    monkeypatch.setattr(zarr.Array, "__setitem__", watched)
    monkeypatch.setattr(os, "access", os.access if shared else lambda *_: False)
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, protocol="tcp", **options) as cluster:
        flags = [*FLAGS, "--scheduler", cluster.scheduler_address]
        command("resolve", source, tmp_path / "out.tif", *flags)
    assert writers == {not shared}
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.png"])
def test_no_file_is_open_when_it_is_renamed(tmp_path, photo, command, monkeypatch, name):
    """Windows refuses that."""
    tifffile.imwrite(tmp_path / "in.tif", (255 * photo).astype("u1"))
    replace, held = os.replace, []

    def watched(source, target):
        if os.fspath(target).endswith(name):
            paths = [each.path for each in psutil.Process().open_files()]
            # The lock is held throughout, and is never renamed.
            held.append([path for path in paths if name in path and not path.endswith(".lock")])
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)
    for _ in range(2):
        command("resolve", tmp_path / "in.tif", tmp_path / name, "--overwrite")
    assert held == [[], []]
