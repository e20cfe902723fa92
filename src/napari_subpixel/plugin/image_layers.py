"""Image records to and from napari's layer data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._steps import finish
from ..chunks.arrays import as_dask, mapped, rearranged
from ..chunks.sampling import sample_windows
from ..chunks.tiling import Layout
from ..detector.missing import with_nan
from ..io.images.record import Axis, Image, in_order, letter_named, name_axes
from ..io.units import unit_named
from .placement import Placement

LayerData = tuple[Any, dict[str, Any], str]
#: The keys of a layer's metadata: how it was made, and what its file said that napari cannot hold.
MADE, FILE = "subpixel", "subpixel_file"
#: The key of the satellite product that a layer shows.
PRODUCT = "subpixel_product"
#: Further keys: a token that the channels of one image share, and which of them a layer is; how a
#: layer of bands is drawn in colour; and for such a drawing, the record of the bands.
SIBLINGS, CHANNEL = "subpixel_siblings", "subpixel_channel"
STRETCH, COMPOSITE = "subpixel_stretch", "subpixel_composite"
#: An unlabelled axis of at most this length is taken for channels, unless it is y or x.
_MOST_CHANNELS = 16


def for_display(levels: Sequence[Any], plane_axes: Sequence[int], rgb: bool) -> Any:
    """Return an array or a pyramid that napari reads one plane, or part of one, at a time."""
    side, ndim = (1024 if len(levels) > 1 else 4096), len(levels[0].shape)
    chunks = tuple(
        side if a in plane_axes else 4 if rgb and a == ndim - 1 else 1 for a in range(ndim)
    )
    arrays = [each if isinstance(each, np.ndarray) else as_dask(each, chunks) for each in levels]
    return arrays if len(arrays) > 1 else arrays[0]


def to_layer(image: Image, dark: float = 0.1) -> LayerData:
    """Return a record as a layer. Channels are an axis, or colours if the file says so.

    `dark` is the percentile that is shown as black.
    """
    letters = image.letters.replace("c", "") if image.rgb else image.letters
    order = [image.letters.index(letter) for letter in letters + "c" * image.rgb]
    levels = [rearranged(level, order) for level in (image.data, *image.levels)]
    if image.masked:
        levels = [mapped(each, lambda block: with_nan(block).astype("f4"), "f4") for each in levels]
    elif (
        image.data.shape[-1] * image.data.shape[-2] * image.size("c") < 2**22 and len(letters) == 2
    ):
        levels = [np.array(levels[0][:])]
    axes = [image.axis(letter) for letter in letters]
    facts: dict[str, Any] = {
        "channel_names": image.channel_names,
        "nodata": image.nodata,
        "geo": image.geo,
    }
    facts |= {"optics": image.optics, "classes": image.classes}
    options: dict[str, Any] = {
        "name": image.name,
        "scale": [axis.scale for axis in axes],
        "translate": [axis.origin for axis in axes],
        "units": [axis.unit or "pixel" for axis in axes],
        "axis_labels": list(letters),
        "multiscale": len(levels) > 1,
        "metadata": {FILE: facts} | ({MADE: image.provenance} if image.provenance else {}),
    }
    if image.rotation:
        options["affine"] = affine = np.eye(len(axes) + 1)
        affine[-3:-1, -3:-1] = image.rotation
        affine[-3:-1, -1] = options["translate"][-2:]
        options["translate"][-2:] = 0, 0
    data = for_display(levels, (len(letters) - 2, len(letters) - 1), image.rgb)
    if image.labels:
        return data, options, "labels"
    return (
        data,
        options | {"rgb": image.rgb, "contrast_limits": contrast_of(image, bottom=dark)},
        "image",
    )


def contrast_of(image: Image, top: float = 99.9, bottom: float = 0.1) -> tuple[float, float]:
    """napari would count nodata as a value, and read a whole plane to do so."""
    if image.rgb and image.data.dtype == np.uint8:
        return 0, 255
    layout = Layout(tuple(image.data.shape))
    windows = finish(sample_windows(image.data, layout, range(1), image.nodata))
    values = np.concatenate([window.ravel() for window in windows] or [np.arange(2.0)])
    low, high = np.nanpercentile(values, [bottom, top])
    return (low, high) if high > low else (np.nanmin(values), np.nanmax(values))


def axis_letters(options: Mapping[str, Any], shape: Sequence[int]) -> list[str]:
    """Return what a layer's labels say each of its data's axes is, or "?".

    y and x are always the last two besides the channels, whatever those are labelled.
    """
    letters = [letter_named(str(label)) for label in options["axis_labels"]]
    letters = ["?" if letter in "yx" else letter for letter in letters]
    letters += ["c"] * (len(shape) - len(letters))
    plane = [axis for axis, letter in enumerate(letters) if letter != "c" or len(shape) == 2][-2:]
    return ["?" if axis in plane else letter for axis, letter in enumerate(letters)]


def guess_channel_axis(options: Mapping[str, Any], shape: Sequence[int]) -> int | None:
    """Return the axis of colours, or the one labelled as channels, or else a short one."""
    letters = axis_letters(options, shape)
    if "c" in letters:
        return len(letters) - 1 - letters[::-1].index("c") if len(shape) > 2 else None
    short = [a for a, n in enumerate(shape) if letters[a] == "?" and 1 < n <= _MOST_CHANNELS]
    if len(shape) > 2 and len(shape) - 1 in short and len(shape) - 2 not in short:
        return len(shape) - 1
    return min((a for a in short if a < len(shape) - 2), key=lambda a: shape[a], default=None)


def fitting_metadata(metadata: Mapping[str, Any], shape: Sequence[int]) -> dict[str, Any]:
    """Return a layer's metadata, less what napari copied onto one plane of several bands."""
    facts = metadata.get(FILE, {})
    bands = (facts.get("geo") or {}).get("bands", ())
    is_part = metadata.keys() & {STRETCH, COMPOSITE, PRODUCT} or len(bands) > 1
    if len(shape) > 2 or not (is_part or len(facts.get("channel_names", ())) > 1):
        return dict(metadata)
    kept = {key: each for key, each in metadata.items() if key not in (STRETCH, COMPOSITE, PRODUCT)}
    # Which band it was is not known, so only a scale that all of them share still holds.
    shared = list(bands[:1]) if all(each == bands[0] for each in bands) else []
    geo = facts.get("geo") and facts["geo"] | {"bands": shared, "band_tags": []}
    optics = {k: each for k, each in facts.get("optics", {}).items() if not isinstance(each, list)}
    return kept | {FILE: facts | {"channel_names": (), "classes": (), "geo": geo, "optics": optics}}


def from_layer(
    data: Any, options: Mapping[str, Any], kind: str, channel_axis: int | None = None
) -> Image:
    """Return a layer's finest level as a record."""
    data = data[0] if options.get("multiscale") else data
    place, metadata = (
        Placement.of(options),
        fitting_metadata(options.get("metadata", {}), data.shape),
    )
    names = name_axes(axis_letters(options, data.shape), data.shape, channel_axis)
    matrix, offset = place.in_world()
    plane = np.ix_(*[[names.index("y"), names.index("x")]] * 2)
    rest, scales = matrix - np.diag(np.diag(matrix)), np.diag(matrix).copy()
    turned, rest[plane] = bool(np.abs(rest[plane]).max() > 1e-12 * np.abs(matrix[plane]).max()), 0
    if np.abs(rest).max() > 1e-9 * np.abs(matrix).max():
        raise ValueError(
            f"{options['name']} is tilted out of its plane, which no format here can hold."
        )
    rotation = None
    if turned or (scales[plane[1]] < 0).any():
        scales[plane[1]] = np.hypot(*matrix[plane])
        rotation = tuple(map(tuple, (matrix[plane] / scales[plane[1]]).tolist()))
    axes = [
        Axis(name, float(scales[a]), float(offset[a]), unit_named(place.units[a]))
        if a < place.ndim and name != "c"
        else Axis(name)
        for a, name in enumerate(names)
    ]
    made = {key: value for key, value in metadata.get(MADE, {}).items() if key != "history"}
    image = in_order(data, axes, rgb=bool(options.get("rgb")), **metadata.get(FILE, {}))
    return replace(
        image, name=options["name"], labels=kind == "labels", rotation=rotation, provenance=made
    )
