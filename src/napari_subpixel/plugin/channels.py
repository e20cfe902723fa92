"""How an image's channels are shown: as coloured layers, as a composite, or as a movie's frames."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from ..chunks.arrays import channel_of, mapped, rearranged, stacked
from ..detector.missing import with_nan
from ..estimation.settings import LARGEST_MICROSCOPE_PIXEL
from ..io.images.record import Axis, Image
from ..jobs.meaning import optical_facts
from .image_layers import (
    CHANNEL,
    COMPOSITE,
    PRODUCT,
    SIBLINGS,
    STRETCH,
    LayerData,
    contrast_of,
    to_layer,
)

_MOST_LAYERS = 6
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_RGB_NAMES = (("red", "green", "blue"), ("b4", "b3", "b2"), ("b04", "b03", "b02"))


def to_layers(image: Image, split: bool = True) -> list[LayerData]:
    """Return a record's layers, of which the last is the one to look at.

    Without `split`, channels are known to be bands, which stay together.
    """
    count = image.size("c")
    if count == 1 and image.letters.startswith("tc"):
        # napari lines layers up by their last axes, and labels may lack a lone channel's.
        return [to_layer(_one_channel(image, 0))]
    if image.rgb or image.labels or count == 1:
        return [_with_product(to_layer(image), image)]
    ground = (optical_facts(image)["pixel_size"] or 0) > LARGEST_MICROSCOPE_PIXEL
    split = split and not (image.geo or image.native or ground)
    if split and count <= _MOST_LAYERS:
        token = uuid4().hex
        return [_channel_layer(image, channel, token) for channel in range(count)]
    if split and image.letters == "cyx" and not image.channel_names:
        # Some writers label the frames of a plain stack as channels.
        return [to_layer(replace(image, axes=(Axis("t"), *image.axes[1:])))]
    data, options, kind = layer = _with_product(to_layer(image), image)
    if image.letters != "cyx" or count < 3:
        return [layer]
    options["metadata"][STRETCH] = stretch = stretch_of(image, _picks(image))
    return [(data, options | {"visible": False}, kind), composite(image, stretch)]


def stretch_of(image: Image, picks: list[int]) -> dict[str, Any]:
    """Return how these three bands are drawn as red, green and blue."""
    limits = np.array(
        [contrast_of(replace(image, data=channel_of(image.data, c)), 99) for c in picks]
    )
    if image.native and picks == _picks(image):
        # All three have one scale and offset, so that one stretch keeps their balance.
        limits[:] = limits.min(), limits.max()
    return {"bands": picks, "limits": limits.tolist()}


def _with_product(layer: LayerData, image: Image) -> LayerData:
    layer[1]["metadata"] |= {PRODUCT: image} if image.native else {}
    return layer


def _one_channel(image: Image, channel: int) -> Image:
    axis, name = image.letters.index("c"), (image.channel_names or [""] * _MOST_LAYERS)[channel]
    optics = {
        key: value[channel : channel + 1] if isinstance(value, list | tuple) else value
        for key, value in image.optics.items()
    }
    data, *levels = (channel_of(each, channel, axis) for each in (image.data, *image.levels))
    one = replace(image.without_channels(), data=data, levels=tuple(levels), optics=optics)
    return replace(one, channel_names=(name,) * bool(name))


def _channel_layer(image: Image, channel: int, token: str) -> LayerData:
    one = _one_channel(image, channel)
    # The backgrounds of several channels would add up to a fog.
    data, options, kind = to_layer(one, dark=30)
    colour = (one.optics.get("colours") or [None])[0] or _COLOURS[channel]
    options["metadata"] |= {SIBLINGS: token, CHANNEL: channel}
    look: dict[str, Any] = {
        "name": next(iter(one.channel_names), f"{image.name} channel {channel}"),
        "blending": "additive",
    }
    if colour.upper() == "#FFFFFF":
        # Transmitted light is bright everywhere, and would drown the rest.
        colour, look["opacity"] = "gray", 0.35
    return data, options | look | {"colormap": colour}, kind


def _picks(image: Image) -> list[int]:
    """Return the bands for red, green and blue: by name, or else spread over the spectrum."""
    names = [name.lower() for name in image.channel_names]
    for wanted in ([name.lower() for name in image.true_colour], *_RGB_NAMES):
        if wanted and set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    count = image.size("c")
    return [2, 1, 0] if count <= 8 else [count // 4, count // 6, count // 12]


def composite(image: Image, stretch: Mapping[str, Any]) -> LayerData:
    """Return three bands of (channel, y, x) as an 8-bit picture."""

    def stretched(band: Any, low: float, high: float) -> Any:
        def in_bytes(block: np.ndarray) -> np.ndarray:
            light = np.nan_to_num(with_nan(block, image.nodata), nan=low) - low
            return (255 * np.clip(light / ((high - low) or 1), 0, 1) ** 0.7).astype(np.uint8)

        return mapped(band, in_bytes, np.uint8)

    pairs = list(zip(stretch["bands"], stretch["limits"], strict=True))
    data, *levels = (
        stacked([stretched(channel_of(level, c), *limits) for c, limits in pairs])
        for level in (image.data, *image.levels)
    )
    names = [image.channel_names[c] if image.channel_names else str(c + 1) for c, _ in pairs]
    title = "true colour" if tuple(names) == image.true_colour else f"bands {', '.join(names)}"
    picture = replace(image.without_channels(), axes=image.axes, nodata=None, masked=False)
    layer = to_layer(
        replace(picture, data=data, levels=tuple(levels), rgb=True, name=f"{image.name} {title}")
    )
    layer[1]["metadata"] |= {} if image.native else {COMPOSITE: image}
    return _with_product(layer, image)


def as_channels(images: Sequence[Image]) -> Image:
    """Return the record of images that are the channels of one."""
    first = images[0]
    if any((i.axes, i.data.shape) != (first.axes, first.data.shape) or i.rgb for i in images):
        raise ValueError("These layers do not lie on one grid; save them one by one.")
    if "c" in first.letters:
        raise ValueError("These layers have channels of their own; save them one by one.")
    at = int("t" in first.letters)
    order = [*range(1, at + 1), 0, *range(at + 1, len(first.axes) + 1)]
    optics = {
        key: [(each.optics.get(key) or [None])[0] for each in images] if isinstance(v, list) else v
        for each in images
        for key, v in each.optics.items()
    }
    return replace(
        first,
        data=rearranged(stacked([each.data for each in images]), order),
        axes=(*first.axes[:at], Axis("c"), *first.axes[at:]),
        channel_names=tuple((each.channel_names or [each.name])[0] for each in images),
        optics=optics,
        provenance={"channels": [each.provenance for each in images]},
    )
