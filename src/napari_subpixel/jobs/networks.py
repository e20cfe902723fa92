"""Run a super-resolution network from an ONNX file, tile by tile, as a guide for TV-TV."""

from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._steps import Steps, at_once
from ..chunks.arrays import float_type
from ..chunks.sampling import sample_windows
from ..chunks.tiled import Tiled
from ..chunks.tiling import Tiling, layout_of
from ..detector.missing import enlarged, filled, with_nan

_HALO = 12
#: The side of a tile for a network that takes any size.
_SIDE = 256
#: Networks that halve and double their planes need sizes that can be halved.
_MULTIPLE = 32


@lru_cache(maxsize=2)
def _session(path: str, content: bytes) -> Any:
    try:
        import onnxruntime
    except ImportError:
        raise ValueError("An ONNX model needs onnxruntime: pip install onnxruntime") from None
    options = onnxruntime.SessionOptions()
    # Tiles already keep every core busy.
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    # A cluster's workers need not have the file. Where it is, weights may lie beside it.
    model = path if Path(path).is_file() else content
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@dataclass(frozen=True)
class Network:
    """A model from (1, 1 or 3, y, x) in the unit range to the same, enlarged."""

    path: str
    content: bytes = field(repr=False)
    channels: int
    #: The input's height and width, each None if it is free.
    size: tuple[int | None, ...]

    @classmethod
    def load(cls, path: Path, factor: int) -> "Network":
        """Open a model, and check on a blank tile that it enlarges by this factor."""
        try:
            content = path.read_bytes()
            shape = _session(str(path), content).get_inputs()[0].shape
            shape = [n if isinstance(n, int) and n > 0 else None for n in shape]
            if len(shape) != 4 or shape[1] not in (1, 3, None):
                raise ValueError(f"its input is {shape}, and not (1, 1 or 3, height, width)")
            network = cls(str(path), content, shape[1] or 1, tuple(shape[2:]))
            try:
                found = network._zoom()
            except Exception:  # A model that leaves its channels open may still need three.
                network = replace(network, channels=shape[1] or 3)
                found = network._zoom()
        except Exception as error:
            reason = " ".join(str(error).split())[:200]
            raise ValueError(f"{path} cannot be used as a model: {reason}") from error
        if found != factor:
            raise ValueError(
                f"The model {path.name} enlarges {found:g} times, but factor is {factor}; "
                "change the factor or the model."
            )
        return network

    def _zoom(self) -> float:
        blank = np.zeros((self.channels, *(n or 32 for n in self.size)))
        return self._run(blank).shape[-1] / blank.shape[-1]

    def _run(self, planes: np.ndarray) -> np.ndarray:
        session = _session(self.path, self.content)
        given = session.get_inputs()[0]
        dtype = {"tensor(float16)": "f2", "tensor(double)": "f8"}.get(given.type, "f4")
        return session.run(None, {given.name: planes[None].astype(dtype)})[0][0].astype("f4")

    def enlarge(
        self, low: float, span: float, nodata: float | None, factor: int, block: np.ndarray
    ) -> np.ndarray:
        """Return a tile's planes enlarged, in their own units."""
        planes = with_nan(block, nodata)
        unit = (np.stack([filled(plane) for plane in planes]) - low) / span
        lacking = [
            (0, want - n if want else -n % _MULTIPLE)
            for want, n in zip(self.size, unit.shape[1:], strict=True)
        ]
        unit = np.pad(unit, [(0, 0), *lacking], "symmetric")
        if len(unit) == self.channels:
            fine = self._run(unit)
        else:
            fine = self._run(unit.repeat(self.channels, 0)).mean(0, keepdims=True)
        fine = fine[:, : planes.shape[1] * factor, : planes.shape[2] * factor] * span + low
        return np.where(enlarged(np.isnan(planes), factor), np.nan, fine)


def network_result(
    image: Any, network: Network, factor: int, channel_axis: int | None, nodata: float | None
) -> Steps[Tiled]:
    """Plan a network's result. 8-bit images are divided by 255, and others by their range."""
    layout = layout_of("image", image, channel_axis)
    together = network.channels == layout.channels == 3
    work = []
    for channels in [range(3)] if together else [range(c, c + 1) for c in range(layout.channels)]:
        low, high = 0.0, 255.0
        if image.dtype != np.uint8:
            windows = yield from sample_windows(image, layout, channels, nodata)
            values = np.concatenate([window.ravel() for window in windows] or [np.zeros(1)])
            low, high = np.nanpercentile(values, [0.1, 99.9])
        work.append(partial(at_once, network.enlarge, low, high - low or 1.0, nodata, factor))
    window = tuple(n or _SIDE for n in network.size)
    size = tuple(n - 2 * min(_HALO, n // 4) for n in window)
    return Tiled(
        Tiling(layout, size, window, together), [(image, 1)], work, factor, float_type(image)
    )
