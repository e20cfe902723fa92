"""Images read from a web server."""

import subprocess
import sys

import numpy as np
import pytest
import rasterio
import serving
import xarray
from satellites import PHOTO, write

import napari_subpixel as sp
from napari_subpixel.cli.main import main
from napari_subpixel.plugin.hooks import image_reader


@pytest.fixture
def address(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, serving.__file__, str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield f"http://127.0.0.1:{server.stdout.readline().strip()}"
        server.kill()


def sent(folder):
    return sum(map(int, (folder / "sent.log").read_text().split()))


def fail_twice(folder):
    for number in range(2):
        (folder / f"fault-{number}").touch()


def test_only_the_area_of_a_cog_is_fetched_and_faults_are_retried(tmp_path, address):
    scene = np.tile(PHOTO[0], (8, 8)) + np.random.default_rng(0).normal(0, 20, (1536, 1536))
    path = write(tmp_path / "scene.tif", scene, 10, driver="COG", blocksize=128)
    area = ["--area", "605120", "4994240", "605760", "4994880", "--mtf", "0.3"]
    fail_twice(tmp_path)
    assert main(["sharpen", f"{address}/scene.tif?key=1", str(tmp_path / "web.tif"), *area]) == 0
    assert main(["sharpen", str(path), str(tmp_path / "disk.tif"), *area]) == 0
    with rasterio.open(tmp_path / "web.tif") as web, rasterio.open(tmp_path / "disk.tif") as disk:
        assert web.transform == disk.transform
        np.testing.assert_array_equal(web.read(), disk.read())
    assert not list(tmp_path.glob("fault-*"))
    assert sent(tmp_path) < path.stat().st_size / 10


def test_only_the_chunks_of_a_store_that_are_read_are_fetched(tmp_path, address):
    pixels = np.random.default_rng(0).integers(0, 60000, (2048, 2048), "u2")
    cube = xarray.Dataset({"red": (("y", "x"), pixels)}).chunk(256)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2, consolidated=True)
    fail_twice(tmp_path)
    np.testing.assert_array_equal(sp.open_image(f"{address}/cube.zarr").shape, pixels.shape)
    layer = image_reader(f"{address}/cube.zarr/red")(f"{address}/cube.zarr/red")[0][0]
    np.testing.assert_array_equal(layer[:50, 70:90], pixels[:50, 70:90])
    before = sent(tmp_path)
    part = sp.open_image(f"{address}/cube.zarr/red")[:50, 70:90]
    np.testing.assert_array_equal(part, pixels[:50, 70:90])
    assert sent(tmp_path) - before < pixels.nbytes / 10


def test_a_result_opens_from_the_web_with_its_scale(tmp_path, address):
    image = sp.open_image(write(tmp_path / "scene.tif", PHOTO, 10))
    sp.save_image(image, tmp_path / "scene.ome.zarr")
    xarray.testing.assert_equal(sp.open_image(f"{address}/scene.ome.zarr"), image)


@pytest.mark.parametrize("name", ["none.tif", "none.zarr"])
def test_a_wrong_address_is_named_without_its_key(address, name):
    with pytest.raises(OSError, match=f"{name}.*Check the address") as raised:
        sp.open_image(f"{address}/{name}?key=secret")
    assert "secret" not in str(raised.value)


def test_other_schemes_are_refused_with_a_remedy():
    with pytest.raises(ValueError, match="https://"):
        sp.open_image("s3://bucket/scene.tif")
