"""An image with what its file knows of it: axes, place in the world, names and nodata."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ... import __version__
from ...chunks.arrays import channel_of, rearranged, stacked
from ...chunks.tiled import Tiled
from ..errors import AmbiguousFileError

ORDER = "tczyx"
#: The version of the block that `stored_block` writes into every result.
FORMAT = 1
_LONGEST_AXIS, _MOST_PIXELS = 2**24, 2**46
_AXIS_WORDS = {
    "t": ("time", "frame"),
    "c": ("channel", "channels", "band", "bands"),
    "z": (),
    "y": ("lat", "latitude"),
    "x": ("lon", "longitude"),
}
_CLASS_NAMES = re.compile(
    r"(^|[\W_])(b?qa\d*|scl|f?mask|quality|flags?|class(es|ification)?)($|[\W_])", re.I
)


@dataclass(frozen=True)
class Axis:
    """Index i lies at origin + i · scale. A unit is spelt as in OME-Zarr, or None for pixels."""

    name: str
    scale: float = 1.0
    origin: float = 0.0
    unit: str | None = None


@dataclass(frozen=True)
class Image:
    """Axes are among t, c, z, y and x, in that order.

    `data` is any array, or a plan of one. On a map, y is minus the northing.
    """

    data: Any
    axes: tuple[Axis, ...]
    name: str = "image"
    channel_names: tuple[str, ...] = ()
    rgb: bool = False
    labels: bool = False
    nodata: float | None = None
    #: Whether `data` gives masked arrays, because no single value marks missing pixels.
    masked: bool = False
    #: A matrix that turns or shears (y, x) about the first pixel, after scaling.
    rotation: tuple[tuple[float, ...], ...] | None = None
    #: What else a GeoTIFF holds, as plain values: see `geotiff`.
    geo: dict[str, Any] | None = None
    #: What the file says of the instrument, by the names of `sharpen`'s arguments, and its
    #: `modality`. What differs between channels is a list.
    optics: dict[str, Any] = field(default_factory=dict)
    #: The channels that hold classes or flags, which are never blended.
    classes: tuple[int, ...] = ()
    #: A satellite product's bands, each on its own grid; those that make true colour; and the names
    #: of those whose files it lacks.
    native: tuple["Image", ...] = ()
    true_colour: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    #: The file of one such band, as GDAL names it.
    source: str = ""
    #: The coarser levels of a pyramid.
    levels: tuple[Any, ...] = ()
    #: The same for all files that bring each other with them, and else empty.
    family: str = ""
    #: How the image was made: its settings, and what was chosen for it.
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def letters(self) -> str:
        return "".join(axis.name for axis in self.axes)

    @property
    def channel_axis(self) -> int | None:
        return self.letters.index("c") if "c" in self.letters else None

    def size(self, letter: str) -> int:
        """Return an axis's length, which is 1 if it is absent."""
        return int(self.data.shape[self.letters.index(letter)]) if letter in self.letters else 1

    def axis(self, letter: str) -> Axis:
        """Return an axis, or a plain one if it is absent."""
        return next((axis for axis in self.axes if axis.name == letter), Axis(letter))

    def arranged(self, letters: str) -> Any:
        """Return the data with these axes."""
        return rearranged(
            self.data, [self.letters.index(a) if a in self.letters else None for a in letters]
        )

    def with_data(self, data: Any) -> "Image":
        """Return the record of other pixels on the same grid."""
        return replace(self, data=data)

    def plane_matrix(self) -> np.ndarray:
        """Return the map from (row, column) steps to the world's (y, x)."""
        return np.array(self.rotation or np.eye(2)) * [axis.scale for axis in self.axes[-2:]]

    def magnified(self, factor: float, data: Any, **changes: Any) -> "Image":
        """Return the record of `data`, which covers the same ground with finer pixels."""
        shift = self.plane_matrix() @ np.full(2, (1 / factor - 1) / 2)
        plane = [
            replace(axis, scale=axis.scale / factor, origin=float(axis.origin + moved))
            for axis, moved in zip(self.axes[-2:], shift, strict=True)
        ]
        geo = self.geo and self.geo | {"magnified": self.geo.get("magnified", 1) * factor}
        return replace(
            self, data=data, axes=(*self.axes[:-2], *plane), geo=geo, levels=(), **changes
        )

    def with_channels(self, wanted: Sequence[str]) -> "Image":
        """Return the record of some channels, each given by its name or its number from 1."""
        known = {str(number + 1): number for number in range(self.size("c"))}
        known |= {name.lower(): n for n, name in enumerate(self.channel_names) if name}
        if unknown := [name for name in wanted if name.strip().lower() not in known]:
            listed = ", ".join(filter(None, self.channel_names)) or f"1 to {self.size('c')}"
            raise ValueError(f"{self.name} has no band {unknown[0]}; it has {listed}.")
        picks, axis = [known[name.strip().lower()] for name in wanted], self.channel_axis
        if axis is None:
            return self

        def picked(facts: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
            lists = [key for key in keys if isinstance(facts.get(key), list | tuple)]
            lists = [key for key in lists if len(facts[key]) == self.size("c")]
            return {**facts, **{key: [facts[key][pick] for pick in picks] for key in lists}}

        order = [*range(1, axis + 1), 0, *range(axis + 1, len(self.axes))]
        return replace(
            self,
            data=rearranged(stacked([channel_of(self.data, pick, axis) for pick in picks]), order),
            channel_names=tuple(self.channel_names[pick] for pick in picks if self.channel_names),
            classes=tuple(n for n, pick in enumerate(picks) if pick in self.classes),
            geo=self.geo and picked(self.geo, ("bands", "band_tags")),
            optics=picked(self.optics, self.optics),
            rgb=False,
            levels=(),
        )

    def without_channels(self) -> "Image":
        """Return the record of an image that has one value where this one has channels."""
        geo = self.geo and {
            key: value for key, value in self.geo.items() if not key.startswith("band")
        }
        axes = tuple(axis for axis in self.axes if axis.name != "c")
        return replace(
            self, axes=axes, channel_names=(), rgb=False, geo=geo, optics={}, classes=(), native=()
        )


def letter_named(name: str) -> str:
    """Return the letter of an axis that a file, a layer or an array names, or "?"."""
    name = name.lower()
    return next((letter for letter, words in _AXIS_WORDS.items() if name in (letter, *words)), "?")


def is_class_name(name: str) -> bool:
    """Tell whether a band's name says that it holds classes or flags."""
    return bool(_CLASS_NAMES.search(name))


def name_axes(letters: Sequence[str], shape: Sequence[int], channel_axis: int | None) -> list[str]:
    """Give each axis one of t, c, z, y and x, or "" to one of length 1 that has no place.

    Unknown axes are y and x if they come last, and otherwise z, t and c in that order.
    """
    names = [name if name in tuple(ORDER) else "?" for name in letters]
    if channel_axis is not None and len(shape) > 2:
        if not -len(shape) <= channel_axis < len(shape):
            raise AmbiguousFileError(
                f"channel_axis {channel_axis} is not an axis of {tuple(shape)}."
            )
        moved = names[channel_axis] in "yx"
        names = ["?" if name == "c" or (moved and name in "yx") else name for name in names]
        names[channel_axis] = "c"
    names = ["?" if name in names[i + 1 :] else name for i, name in enumerate(names)]
    for index in reversed(range(len(names))):
        if names[index] == "?":
            free = [name for name in ("xyztc" if shape[index] > 1 else "xy") if name not in names]
            if not free and shape[index] > 1:
                raise ValueError(f"its shape {tuple(shape)} has more axes than t, c, z, y and x")
            names[index] = free[0] if free else ""
    if "y" not in names:
        raise ValueError(f"its shape {tuple(shape)} is not an image's")
    return names


def in_order(
    data: Any, axes: Sequence[Axis], channel_axis: int | None = None, levels: Any = (), **rest: Any
) -> Image:
    """Return the record of an array whose axes are in any order, and may be unnamed."""
    shape = tuple(data.shape)
    if max(shape, default=0) > _LONGEST_AXIS or not 0 < math.prod(shape) <= _MOST_PIXELS:
        raise ValueError(f"it claims the absurd shape {shape}")
    if data.dtype.kind not in "biuf":
        raise ValueError(f"its pixels are {data.dtype}, and not real numbers")
    names = name_axes([axis.name for axis in axes], shape, channel_axis)
    order = [names.index(letter) for letter in ORDER if letter in names]
    # What a file says of an axis does not hold once it is taken for another.
    named = [
        replace(axes[i], name=names[i]) if axes[i].name in (names[i], "?") else Axis(names[i])
        for i in order
    ]
    image = Image(
        data.rearranged(order) if isinstance(data, Tiled) else rearranged(data, order),
        tuple(named),
        levels=tuple(rearranged(level, order) for level in levels),
        **rest,
    )
    fitting = image.channel_names if len(image.channel_names) == image.size("c") else ()
    return replace(image, channel_names=fitting, rgb=image.rgb and image.size("c") in (3, 4))


def described(image: Image) -> dict[str, Any]:
    """Return as plain values all but the pixels."""
    names = ("channel_names", "rgb", "labels", "rotation", "geo", "optics", "classes")
    nodata = None if image.nodata is None or math.isnan(image.nodata) else image.nodata
    axes = [vars(axis) for axis in image.axes]
    return {"axes": axes, "nodata": nodata} | {name: getattr(image, name) for name in names}


def stored_block(image: Image) -> dict[str, Any]:
    """Return what a file keeps beside its format's own metadata."""
    return image.provenance | {"format": FORMAT, "version": __version__, "image": described(image)}


def with_block(image: Image, block: Mapping[str, Any] | None, *names: str) -> Image:
    """Take from a stored block the provenance, and the named fields that the format lacks."""
    if not block:
        return image
    check_format(block)
    found = {name: block["image"][name] for name in names if name in block["image"]}
    if len(block["image"].get("channel_names") or range(image.size("c"))) != image.size("c"):
        # Another program has taken channels out, and left our block as it was.
        found = {k: v for k, v in found.items() if k not in ("channel_names", "optics", "classes")}
    if "axes" in found:
        axes = tuple(Axis(**axis) for axis in found["axes"])
        kept = {axis.name: axis for axis in axes}
        found["axes"] = tuple(kept.get(axis.name, axis) for axis in image.axes)
    if found.get("rotation"):
        found["rotation"] = tuple(map(tuple, found["rotation"]))
    for name in {"channel_names", "classes"} & set(found):
        found[name] = tuple(found[name])
    provenance = {key: value for key, value in block.items() if key != "image"}
    return replace(image, provenance=provenance, **found)


def check_format(block: Mapping[str, Any]) -> None:
    """Refuse what a later release stored in a form that this one does not know."""
    if block.get("format", FORMAT) > FORMAT:
        raise AmbiguousFileError(
            f"The file is in format {block['format']}, from napari-subpixel "
            f"{block.get('version')}; upgrade to read it."
        )


def optics_from(**facts: Any) -> dict[str, Any]:
    """Return a record's `optics`, less whatever is unknown. Files write that as 0 or −1 too."""

    def known(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [known(each) for each in value] if any(map(known, value)) else None
        return value if isinstance(value, str) else float(value) if value and value > 0 else None

    if isinstance(kinds := facts.get("modality"), list) and len(set(kinds)) == 1:
        facts["modality"] = kinds[0]
    return {name: known(value) for name, value in facts.items() if known(value)}


def modality_named(text: str | None) -> str | None:
    """Return "confocal" or "widefield" for the many names of each, and None for any other."""
    word = "".join(filter(str.isalpha, (text or "").lower()))
    if any(part in word for part in ("confocal", "laserscan", "spinningdisk", "multiphoton")):
        return "confocal"
    return "widefield" if "widefield" in word or "camera" in word else None
