"""DeltaVision's files through the optional mrc package, and other MRC files through mrcfile.

Rows are given in the order in which they are stored. SoftWoRx shows the first at the bottom.
"""

import re
from pathlib import Path

from ...errors import optional
from ..record import Axis, Image, in_order, optics_from
from .planes import from_bytes

_HEADER = 1024
#: DeltaVision's mark at byte 96, in either byte order.
_MARKS = (b"\xa0\xc0", b"\xc0\xa0")


def read_mrc(path: Path, channel_axis: int | None) -> list[Image]:
    """Open either kind, whatever the file's ending."""
    with path.open("rb") as file:
        is_deltavision = file.read(98)[96:] in _MARKS
    return [(_deltavision if is_deltavision else _standard)(path, channel_axis)]


def _axes(sizes: dict[str, int], steps: dict[str, float], unit: str) -> list[Axis]:
    named = [Axis(a, float(steps[a]), unit=unit) if steps.get(a, 0) > 0 else Axis(a) for a in sizes]
    return [axis if sizes[axis.name] > 1 or axis.name in "yx" else Axis("?") for axis in named]


def _deltavision(path: Path, channel_axis: int | None) -> Image:
    with optional("mrc", path).DVFile(path) as file:
        header, dtype = file.hdr, file.dtype
        sizes = {letter.lower(): length for letter, length in file.sizes.items()}
        aperture = re.search(r"\d+ ?X/(\d\.\d+)", file.lens, re.I)
    data = from_bytes(path, dtype, _HEADER + header.ext_hdr_len, tuple(sizes.values()))
    light = [getattr(header, f"wave{number + 1}") for number in range(min(sizes["c"], 5))]
    return in_order(
        data,
        _axes(sizes, {"z": header.dz, "y": header.dy, "x": header.dx}, "micrometer"),
        channel_axis,
        channel_names=tuple(f"{each} nm" for each in light) if min(light) > 0 else (),
        optics=optics_from(wavelength=light, numerical_aperture=aperture and float(aperture[1])),
    )


def _standard(path: Path, channel_axis: int | None) -> Image:
    with optional("mrcfile", path).mmap(path, "r", permissive=True) as file:
        if file.data is None:
            raise ValueError("it is cut off, or its header is not MRC's")
        shape, dtype, header = file.data.shape, file.data.dtype, file.header
        # A cell of as many ångströms as it has voxels is a placeholder.
        steps = {a: float(file.voxel_size[a]) / 10 for a in "zyx" if file.voxel_size[a] != 1}
        order = [int(header.maps), int(header.mapr), int(header.mapc)]
        letters = ["xyz"[n - 1] for n in order] if sorted(order) == [1, 2, 3] else list("zyx")
        if file.is_image_stack():
            letters[0] = "t"
        data = from_bytes(path, dtype, _HEADER + int(header.nsymbt), shape)
    sizes = dict(zip(["t", *letters][-len(shape) :], shape, strict=True))
    return in_order(data, _axes(sizes, steps, "nanometer"), channel_axis)
