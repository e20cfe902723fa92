"""Pictures of a table: from above, by colour, coloured by depth, from the side, and as a volume."""

import math
from collections.abc import Sized
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pandas as pd
from PIL import Image, ImageDraw, ImageFont

from .. import _checks
from .._steps import Steps, stage
from . import binning
from .crowding import resolvable
from .table import Limits, errors, in_depth, movie_shape

VIEWS = ("top", "depth", "side", "volume", "channels")
#: The colours of a table's channels, as napari names them and as RGB.
COLOURS = {"magenta": (1, 0, 1), "green": (0, 1, 0), "cyan": (0, 1, 1), "yellow": (1, 1, 0)}
#: In nm: a volume's planes, the steps to which a range is rounded, and an unknown uncertainty.
_PLANE, _ROUNDING, _USUAL_ERROR = 25.0, 50.0, 25.0


@dataclass(frozen=True, eq=False)
class View:
    """A picture with these axes. Along z, its first bin is centred on `z_origin`, in nm."""

    picture: np.ndarray
    axes: str
    z_origin: float = 0.0
    z_step: float = 1.0


def depth_colours(shares: np.ndarray) -> np.ndarray:
    """Return the RGBA for each share of the range of z."""
    from matplotlib import colormaps

    return colormaps["turbo"](shares)


def depth_range(table: pd.DataFrame, given: Limits = None) -> tuple[float, float]:
    """Return the given limits of z, or round ones that hold all but a few strays."""
    z = in_depth(table)["z"].to_numpy(float)
    low, high = np.percentile(z, [0.2, 99.8]) / _ROUNDING if len(z) else (0, 0)
    ends = math.floor(low) * _ROUNDING, (math.floor(high) + 1) * _ROUNDING
    if given is not None and not (isinstance(given, Sized) and len(given) == 2):
        raise TypeError(f"z_range must be (lowest, highest) in nm, not {given!r}.")
    low, high = (
        end if value is None else _checks.number("z_range", value)
        for value, end in zip(given or ends, ends, strict=True)
    )
    if low >= high:
        raise ValueError(f"z_range must rise, and goes from {low:g} to {high:g}; swap them.")
    return low, high


def render_view(
    table: pd.DataFrame,
    pixel_size: float,
    bin_size: float,
    method: str,
    view: str,
    z_range: Limits = None,
) -> Steps[View]:
    """Return one of the views. Rows beyond the range of z count at its ends.

    Rows that are too dense to resolve are left out.
    """
    factor = pixel_size / _checks.positive("bin_size", bin_size)
    method = _checks.choice("method", method, binning.RENDERINGS)
    table = resolvable(table)
    if _checks.choice("view", view, VIEWS) == "channels":
        return View((yield from _each_channel(table, factor, method)), "cyx")
    if view == "top":
        return View((yield from binning.render(table, factor, method)), "yx")
    (low, high), rows = depth_range(table, z_range), in_depth(table)
    z = rows["z"].to_numpy(float)
    if view == "depth":
        colours, layers = depth_colours((z - low) / (high - low)), []
        for k in range(3):
            steps = binning.render(rows, factor, method, colours[:, k])
            layers.append((yield from stage(steps, k / 3, (k + 1) / 3)))
        light = np.max(layers, 0)[..., None]
        picture = 255 * np.stack(layers, -1) / np.maximum(light, binning.bright_level(light))
        return View(np.vstack([picture.astype("u1"), _bar(light.shape[1], low, high)]), "yxc")
    step = bin_size if view == "side" else max(bin_size, _PLANE)
    shape, places, widths = binning.on_grid(rows, factor, method)
    shape[0], places[:, binning.Z] = math.ceil((high - low) / step), (z - low) / step - 0.5
    widths[:, binning.Z] = (
        errors(rows, _USUAL_ERROR, "uncertainty_z") / step * (method == "gaussian")
    )
    shape[1] = 1 if view == "side" else shape[1]
    picture = yield from binning.draw(shape, places, widths)
    return View(
        *((picture[:, 0], "zx") if view == "side" else (picture, "zyx")), low + step / 2, step
    )


def _each_channel(table: pd.DataFrame, factor: float, method: str) -> Steps[np.ndarray]:
    if "channel" not in table or not len(table):
        return (yield from binning.render(table, factor, method))[None]
    groups, layers = list(table.groupby("channel")), []
    for number, (_, rows) in enumerate(groups):
        rows.attrs = table.attrs | {"shape": movie_shape(table)}
        steps = binning.render(rows, factor, method)
        layers.append((yield from stage(steps, number / len(groups), (number + 1) / len(groups))))
    return np.stack(layers)


def for_the_eye(view: View) -> View:
    """Return a view in 8 bits, with each channel scaled apart and in its colour."""
    if view.axes == "yxc":
        return view
    if view.axes != "cyx":
        shares = np.minimum(view.picture / binning.bright_level(view.picture), 1)
        return replace(view, picture=np.rint(255 * shares).astype("u1"))
    mixed = np.zeros((*view.picture.shape[1:], 3), np.float32)
    for layer, colour in zip(view.picture, cycle(COLOURS.values())):
        mixed += (layer / binning.bright_level(layer))[..., None] * np.array(colour, np.float32)
    return View(np.rint(255 * np.minimum(mixed, 1)).astype("u1"), "yxc")


def _bar(width: int, low: float, high: float) -> np.ndarray:
    """Return the strip that goes under a picture, and says what its colours mean."""
    size = max(width // 40, 9)
    strip = np.zeros((3 * size, width, 3), np.uint8)
    strip[size // 2 : size * 3 // 2] = 255 * depth_colours(np.linspace(0, 1, width))[:, :3]
    picture, font = Image.fromarray(strip), ImageFont.load_default(size)
    for share, anchor in ((0, "lt"), (0.5, "mt"), (1, "rt")):
        text = f"{low + share * (high - low):g} nm"
        ImageDraw.Draw(picture).text((share * width, 1.8 * size), text, "white", font, anchor)
    return np.asarray(picture)
