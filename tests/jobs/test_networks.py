import dask.array as da
import numpy as np
import onnx
import pytest
import tifffile
from onnx import TensorProto, helper

import napari_subpixel as sp
from napari_subpixel.jobs import networks


def nearest_model(path, shape):
    """Save a model that repeats each pixel twice each way."""
    ends = [
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, s)]
        for n, s in (("in", shape), ("out", None))
    ]
    scales = helper.make_tensor("scales", TensorProto.FLOAT, [4], [1, 1, 2, 2])
    graph = helper.make_graph(
        [helper.make_node("Resize", ["in", "", "scales"], ["out"])], "g", *ends, [scales]
    )
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path
    )
    return path


@pytest.mark.parametrize("shape", [[1, 1, 32, 48], ["n", 3, "h", "w"]])
@pytest.mark.parametrize("channels", [2, 3])
def test_any_input_size_is_tiled(tmp_path, rng, shape, channels):
    image = rng.integers(0, 4000, (70, 21, channels))
    result = sp.run_onnx_model(image, nearest_model(tmp_path / "m.onnx", shape), channel_axis=-1)
    np.testing.assert_allclose(result, image.repeat(2, 0).repeat(2, 1), atol=0.01)


def test_a_model_guides_tv_tv_on_the_command_line(tmp_path, photo, command, refusal):
    model = nearest_model(tmp_path / "m.onnx", [1, 1, 32, 32])
    tifffile.imwrite(tmp_path / "in.tif", photo)
    start = [
        "resolve",
        tmp_path / "in.tif",
        tmp_path / "out.tif",
        "--prior",
        "tv_tv",
        "--tile-size",
        50,
    ]
    assert "enlarges 2 times, but factor is 3" in refusal(*start, "--guide", model, "--factor", 3)
    (tmp_path / "bad.onnx").write_text("no model")
    assert "bad.onnx cannot be used" in refusal(*start, "--guide", tmp_path / "bad.onnx")
    assert "for the guide and" in command(
        *start, "--guide", model, "--residual", tmp_path / "r.tif"
    )
    expected = sp.super_resolve(
        photo, prior="tv_tv", guide=sp.run_onnx_model(photo, model), tile_size=50
    )
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif"), expected, atol=1e-6)
    assert np.abs(tifffile.imread(tmp_path / "r.tif")).mean() < 1e-4


def test_a_half_precision_model_that_needs_even_sizes_and_has_no_file(tmp_path, rng):
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT16, shape)]
        for name, shape in (("in", ["n", "c", "h", "w"]), ("out", None))
    ]
    nodes = [
        helper.make_node("Cast", ["in"], ["a"], to=TensorProto.FLOAT),
        helper.make_node("SpaceToDepth", ["a"], ["b"], blocksize=2),
        helper.make_node("DepthToSpace", ["b"], ["c"], blocksize=2),
        helper.make_node("Conv", ["c", "eye"], ["d"]),
        helper.make_node("Resize", ["d", "", "scales"], ["e"]),
        helper.make_node("Cast", ["e"], ["out"], to=TensorProto.FLOAT16),
    ]
    constants = [
        helper.make_tensor("scales", TensorProto.FLOAT, [4], [1, 1, 2, 2]),
        helper.make_tensor("eye", TensorProto.FLOAT, [3, 3, 1, 1], np.eye(3).ravel()),
    ]
    graph, versions = helper.make_graph(nodes, "g", *ends, constants), [helper.make_opsetid("", 13)]
    onnx.save(helper.make_model(graph, opset_imports=versions, ir_version=8), tmp_path / "m.onnx")
    image = rng.integers(0, 255, (33, 35), np.uint8)
    result = sp.run_onnx_model(da.from_array(image), tmp_path / "m.onnx")
    (tmp_path / "m.onnx").unlink()
    networks._session.cache_clear()
    np.testing.assert_allclose(result, image.repeat(2, 0).repeat(2, 1), atol=0.2)
