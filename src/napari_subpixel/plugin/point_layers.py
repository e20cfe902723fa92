"""Localisation tables to and from points layers, and their pictures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._steps import Steps, stage
from ..io.images.record import Axis
from ..io.units import unit_named
from ..jobs.meaning import pixel_size_nm
from ..tables import binning
from ..tables.table import has_depth, movie_shape
from ..tables.views import COLOURS, depth_colours, depth_range, render_view
from .image_layers import MADE, LayerData
from .placement import Placement

#: The key of a layer's metadata that names the table's column along each of its axes.
_COLUMNS = "subpixel_columns"
#: A table in nm whose pixel size is unknown is held on a grid of this size, which is exact.
STAND_IN_PIXEL = 100.0
#: The key of the calibration that a PSF's layer shows.
CALIBRATION = "subpixel_calibration"
#: A layer counts z in so many nm, which is the step of napari's slider.
_Z_UNIT = 100.0
_VIEW_NAMES = {"top": "rendered", "depth": "by depth", "side": "from the side", "volume": "volume"}


def to_points(
    table: pd.DataFrame, name: str, place: Placement, columns: Sequence[str | None]
) -> LayerData:
    """Return a table as a layer. Along an axis with no column, points lie at 0."""
    zeros = np.zeros(len(table))
    data = np.column_stack([table[c].to_numpy(float) if c else zeros for c in columns])
    data /= [_Z_UNIT if column == "z" else 1 for column in columns]
    features = table.copy(deep=False)
    features.attrs = {}
    metadata = {MADE: dict(table.attrs), _COLUMNS: list(columns)}
    look: dict[str, Any] = {"size": 3.5, "face_color": "transparent", "border_color": "cyan"}
    look |= {"border_width": 0.06, "canvas_size_limits": (4, 300)}
    if "channel" in table and table["channel"].nunique() > 1:
        numbers = pd.factorize(table["channel"], sort=True)[0]
        look["border_color"] = np.array(list(COLOURS.values()), float)[numbers % len(COLOURS)]
    if "z" in columns and len(table):
        low, high = depth_range(table)
        colours = depth_colours((table["z"].to_numpy(float) - low) / (high - low))
        look = {"size": 0.25, "face_color": colours, "border_color": colours, "antialiasing": 0}
        look |= {"canvas_size_limits": (2, 30)}
        look["shown"] = ~np.broadcast_to(table.get("out_of_range", False), len(table)).astype(bool)
    return (
        data,
        {"name": name, "features": features, "metadata": metadata} | look | place.options(),
        "points",
    )


def _plane(place: Placement, columns: Sequence[str | None]) -> Placement:
    return place.only([columns.index("y"), columns.index("x")])


def to_cloud(
    table: pd.DataFrame, name: str, place: Placement, columns: Sequence[str | None]
) -> LayerData:
    """Return all frames as one layer (z, y, x), to scale and coloured by depth."""
    size = table.attrs.get("pixel_size") or STAND_IN_PIXEL
    return to_points(
        table, name, _plane(place, columns).with_depth(_Z_UNIT / size), ["z", "y", "x"]
    )


def psf_layer(psf: np.ndarray, name: str, beads: Placement) -> LayerData:
    """Return a calibration's PSF as a layer that lies beside its beads."""
    place = beads.finer([1] * beads.ndim, np.r_[np.zeros(beads.ndim - 1), -psf.shape[2] - 2])
    look = {"name": name, "colormap": "magma", "gamma": 0.6, "contrast_limits": (0, psf.max())}
    return psf, look | place.only(range(beads.ndim - 3, beads.ndim)).options(), "image"


def imported(table: pd.DataFrame, name: str, by_frame: bool = False) -> LayerData:
    """Return a table from a file as a layer, which lies on a movie whose origin is zero.

    With `stand_in` among its attrs, it lies at the file's own coordinates.
    """
    size, stand_in = table.attrs.get("pixel_size"), table.attrs.get("stand_in")
    step, unit = (size / 1000, "micrometer") if size else (1.0, "pixel")
    columns = ["frame", *["channel"] * ("channel" in table and table["channel"].dtype.kind in "iu")]
    ndim = len(columns) + 2
    place = Placement(
        np.array([1.0] * len(columns) + [step] * 2),
        np.array([0.0] * len(columns) + [step / 2 if stand_in else 0.0] * 2),
        np.eye(ndim),
        np.eye(ndim),
        np.eye(ndim + 1),
        ("pixel",) * len(columns) + (unit,) * 2,
        (*"tc"[: len(columns)], "y", "x"),
    )
    is_cloud = not by_frame and has_depth(table) and table["z"].notna().all()
    layer = to_cloud if is_cloud else to_points
    return layer(table, name, place, [*columns, "y", "x"])


def columns_of(options: Mapping[str, Any]) -> list[str | None]:
    """Return the table's column along each axis: (frame,) y and x for another plugin's layer."""
    usual = [*[None] * len(options["scale"]), "frame", "y", "x"][-len(options["scale"]) :]
    return list(options["metadata"].get(_COLUMNS, usual))


def from_points(data: np.ndarray, options: Mapping[str, Any]) -> pd.DataFrame:
    """Return a layer's table. Positions come from the points, which the user may have moved."""
    table = pd.DataFrame(options["features"]).reset_index(drop=True).reindex(range(len(data)))
    columns = columns_of(options)
    for column, values in zip(columns, np.transpose(data), strict=True):
        if column == "z":
            table["z"] = values * _Z_UNIT
        elif column:
            table[column] = values if column in "yx" else np.rint(values).astype(np.int64)
    if "frame" not in table:
        table["frame"] = 0
    table.attrs = dict(options["metadata"].get(MADE, {}))
    table.attrs["pixel_size"] = table.attrs.get("pixel_size") or layer_pixel_nm(options)
    return table


def layer_pixel_nm(options: Mapping[str, Any]) -> float | None:
    """Return the size of a layer's pixels, if its last two axes give one."""
    pairs = zip("yx", options["scale"][-2:], options["units"][-2:], strict=True)
    return pixel_size_nm([Axis(name, scale, unit=unit_named(unit)) for name, scale, unit in pairs])


def with_pixel_size(table: pd.DataFrame, size: float) -> tuple[pd.DataFrame, float]:
    """Return the table for a camera with this pixel, and how much its grid was refined."""
    ratio = table.attrs["pixel_size"] / size if table.attrs.get("stand_in") else 1.0
    changed = {name: (table[name] + 0.5) * ratio - 0.5 for name in "yx"}
    changed |= {
        name: table[name] * ratio for name in ("sigma", "sx", "sy", "uncertainty") if name in table
    }
    table = table.assign(**changed) if ratio != 1 else table.copy(deep=False)
    table.attrs = {k: v for k, v in table.attrs.items() if k != "stand_in"} | {"pixel_size": size}
    return table, ratio


def usual_factor(table: pd.DataFrame) -> int:
    """Return a magnification at which the picture is fine, yet quick to show."""
    return int(np.clip(8192 // max(movie_shape(table)[1:]), 1, 10))


def pictures(
    table: pd.DataFrame,
    name: str,
    place: Placement,
    columns: Sequence[str | None],
    factor: float,
    method: str = "gaussian",
    view: str = "top",
) -> Steps[list[LayerData]]:
    """Return an image layer for each channel, on top of the points."""
    plane, size = _plane(place, columns), table.attrs.get("pixel_size") or STAND_IN_PIXEL
    whole = table.copy(deep=False)
    whole.attrs = table.attrs | {"shape": movie_shape(table)}
    groups = list(whole.groupby("channel")) if "channel" in table and len(table) else [(0, whole)]
    limits = None if view == "top" else depth_range(table)
    layers: list[LayerData] = []
    for index, (channel, rows) in enumerate(groups):
        rows.attrs, several = whole.attrs, len(groups) > 1
        steps = render_view(rows, size, size / factor, method, view, limits)
        drawn = yield from stage(steps, index / len(groups), (index + 1) / len(groups))
        look: dict[str, Any] = {
            "name": f"{name} {_VIEW_NAMES[view]}" + f" {channel}" * several,
            "blending": "additive" if several else "translucent",
            "metadata": {MADE: {"steps": table.attrs.get("steps", []), "rendering": method}},
            "rgb": view == "depth",
        }
        if view == "depth":
            # Shrunk without it, the colour bar's labels lose their minus signs.
            look["interpolation2d"] = "linear"
        else:
            look["colormap"] = list(COLOURS)[index % len(COLOURS)] if several else "magma"
            look["contrast_limits"] = (0, binning.bright_level(drawn.picture))
        # A side view lies below the movie, and shares its x.
        below = (movie_shape(table)[1] + 6) * (view == "side")
        where = plane.finer([factor] * 2, [below, 0])
        if view == "volume":
            where = where.with_depth(drawn.z_step * factor / size, drawn.z_origin * factor / size)
        layers.append((drawn.picture, look | where.options(), "image"))
    return layers
