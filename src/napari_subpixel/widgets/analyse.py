"""The Analyse molecules widget: from a points layer to a figure, a new layer at each step."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import FileEdit
from napari.layers import Layer, Points

from .. import _checks
from .._steps import Steps, at_once
from ..io.tables.files import TABLE_ENDINGS, write_table
from ..io.tables.thunderstorm import UNITS
from ..plugin import point_layers
from ..plugin.calibrating import beside_the_movie, give_pixel_size, has_frames
from ..plugin.placement import Placement
from ..plugin.table_hooks import table_layers
from ..tables import drift, processing, resolution, timeline
from ..tables.binning import RENDERINGS
from ..tables.channels import joined
from ..tables.crowding import dense_frames
from ..tables.drift_source import METHODS, measure_drift
from ..tables.table import Limits, checked, has_depth, in_depth, passing
from . import fields
from .histograms import Histograms
from .panel import Outcome, Panel
from .plots import Plot
from .sources import Source
from .stages import CLOUD, MOVIE, RENDERING, Stages

_FILTERED = {
    "photons": "Photons",
    "uncertainty": "Uncertainty (px)",
    "chi_square": "Misfit (χ²)",
    "frame": "Frame",
    "z": "z (nm)",
    "uncertainty_z": "Its uncertainty",
}
_VIEWS = {
    "from above": "top",
    "coloured by depth": "depth",
    "from the side": "side",
    "volume": "volume",
    "points in 3-D": "points",
}
_FILES = "Localisations (" + " ".join(f"*{ending}" for ending in TABLE_ENDINGS) + ")"


@dataclass(frozen=True, eq=False)
class _Molecules:
    """A points layer's table, with what it takes to put another in its place."""

    table: pd.DataFrame
    name: str
    place: Placement
    columns: list[str | None]

    def nm(self, purpose: str) -> float:
        if not self.table.attrs.get("pixel_size") or self.table.attrs.get("stand_in"):
            raise ValueError(f"{purpose} needs the camera's pixel size; enter it above.")
        return self.table.attrs["pixel_size"]

    def length(self, pixels: float) -> str:
        size = self.table.attrs.get("pixel_size")
        text = f"{pixels * size:.1f} nm" if size else f"{pixels:.3f} pixels"
        return "not measurable" if math.isnan(pixels) else text


class AnalysePanel(Panel):
    """Choose a step and press Run. Its result becomes the next step's input."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        number = fields.OptionalNumber
        self.layer = fields.layers(self.viewer, "Molecules", Points)
        self.pixel = number("Pixel (nm)", "unknown", "The camera's pixel in the specimen")
        self.distance = fields.real("Within (px)", 0.5, 100, 0.1, "How near a repeat lies")
        self.gap = fields.whole("Dark frames", 0, 0, 1000, "That a repeat may skip")
        self.limits = {
            name: (number(title, "from"), number(title, "to")) for name, title in _FILTERED.items()
        }
        rows = {
            name: fields.group(*self.limits[name], layout="horizontal", labels=False, label=title)
            for name, title in _FILTERED.items()
        }
        ranges = list(rows.values())
        self.keep_split = fields.switch("Keep split molecules", True)
        self.keep_fiducials = fields.switch("Keep fiducials", True)
        self.keep_outside = fields.switch("Keep those beyond the calibrated z", True)
        self.keep_dense = fields.switch("Keep those too dense to resolve", True)
        keeps = [self.keep_split, self.keep_fiducials, self.keep_outside, self.keep_dense]
        self.column = fields.options("Other column", self._other_columns)
        self.other_limits = (number("Its range", "from"), number("Its range", "to"))
        ranges += [
            self.column,
            fields.group(*self.other_limits, layout="horizontal", labels=False, label="Its range"),
        ]
        self.drift_method = fields.options("From", METHODS, "auto checks each against the other")
        self.second = fields.layers(
            self.viewer, "Second colour", Points, "If it is a table of its own", "in this table"
        )
        self.beads = fields.layers(
            self.viewer, "Beads", Points, "Located in both colours", "none: use the molecules"
        )
        self._for_z = [rows["z"], rows["uncertainty_z"], self.keep_outside]
        self.view = fields.options("View", _VIEWS, "All but the first need z")
        self.stages = Stages(self.viewer)
        self.bin_size = fields.real("Bin (nm)", 10, 10_000, 1, "The picture's pixel")
        self.rendering = fields.options("Draw as", RENDERINGS)
        self.target = FileEdit(label="File", mode="w", filter=_FILES)
        self.replace_file = fields.switch("Replace the file")
        self.origin = FileEdit(label="File", filter=_FILES)
        self.units = fields.options("Units", {"the file's": ""} | {unit: unit for unit in UNITS})
        self._steps = {
            "Correct drift": (self._drift, [self.drift_method]),
            "Align colours": (self._align, [self.second, self.beads]),
            "Check over time": (self._over_time, []),
            "Merge repeats": (self._merge, [self.distance, self.gap]),
            "Filter": (self._filter, [*ranges, *keeps]),
            "Render": (self._render, [self.view, self.bin_size, self.rendering]),
            "Measure resolution": (self._measure, []),
            "Export table": (self._export, [self.target, self.replace_file]),
            "Open table": (self._open, [self.origin, self.units]),
        }
        self.step, self.count, self.plot = (
            fields.options("Step", list(self._steps)),
            fields.note(),
            Plot(),
        )
        self.histograms = Histograms(self._range_dragged)
        inputs = [each for _, members in self._steps.values() for each in members]
        self.arrange(
            [fields.group(self.layer, self.pixel, self.step, *inputs), self.count],
            below=[self.histograms, self.plot, self.stages.group],
        )
        self.follow(self.layer, [self.stages.group])
        self.named = {"pixel_size": self.pixel}
        fields.show_by(self.step, {step: members for step, (_, members) in self._steps.items()})
        self.layer.changed.connect(self._layer_chosen)
        self.step.changed.connect(self._layer_chosen)
        for each in (*ranges, *keeps):
            each.changed.connect(self._show_filter)
        self._shown: Any = None
        self._layer_chosen()

    def _layer_chosen(self) -> None:
        layer = None if self.step.value == "Open table" else self.layer.value
        if layer is not self._shown:
            self._shown, self.pixel.number = layer, None
            attrs = {} if layer is None else self._molecules().table.attrs
            self.pixel.number = None if attrs.get("stand_in") else attrs.get("pixel_size")
            self.column.reset_choices()
        self.count.value, self.plot.visible, self.histograms.visible = "", False, False
        self._show_filter()

    def _other_columns(self, _: Any) -> list[tuple[str, str]]:
        features = getattr(self.layer.value, "features", pd.DataFrame())
        names = [n for n in features.select_dtypes(["number", "bool"]) if n not in _FILTERED]
        return [("none", ""), *((str(name), name) for name in names)]

    def _molecules(self, layer: Any = None) -> _Molecules:
        source = Source.of(self.layer.value if layer is None else layer, "a table of molecules")
        table, place = point_layers.from_points(source.data, source.options), source.place
        columns = point_layers.columns_of(source.options)
        if self.pixel.number is not None:
            table, ratio = point_layers.with_pixel_size(
                table, _checks.positive("Pixel", self.pixel.number)
            )
            place = place.finer([ratio if column in ("y", "x") else 1 for column in columns])
        return _Molecules(table, source.name, place, columns)

    def _limits(self) -> dict[str, Limits]:
        pairs = {name: (low.number, high.number) for name, (low, high) in self.limits.items()}
        if self.column.value:
            pairs[self.column.value] = (self.other_limits[0].number, self.other_limits[1].number)
        return {name: pair for name, pair in pairs.items() if pair != (None, None)}

    def _keeps(self) -> dict[str, bool]:
        return {
            "keep_split": self.keep_split.value,
            "keep_fiducials": self.keep_fiducials.value,
            "keep_out_of_range": self.keep_outside.value,
            "keep_too_dense": self.keep_dense.value,
        }

    def _show_filter(self) -> None:
        if self.step.value != "Filter":
            return
        try:
            table = self._molecules().table
            for each in self._for_z:
                each.visible = "z" in table or bool(self._limits().keys() & {"z", "uncertainty_z"})
            keep = passing(table, self._limits(), **self._keeps())
        except (ValueError, TypeError) as error:
            self.count.value = str(error)
            return
        self.count.value = f"{keep.sum():,} of {len(keep):,} pass."
        self.histograms.draw(table, keep, self._limits())

    def _range_dragged(self, column: str, limits: tuple[float | None, float | None]) -> None:
        for field, limit in zip(self.limits[column], limits, strict=True):
            field.number = limit

    def work(self) -> Steps[Outcome]:
        if self.step.value != "Open table" and self.pixel.number is not None:
            give_pixel_size(self.viewer, _checks.positive("Pixel", self.pixel.number))
        return self._steps[self.step.value][0]()

    def _choose(self, added: list[Any]) -> None:
        if self.layer.value is not None and self.layer.value is not added[0]:
            self.layer.value.visible = False
        self.layer.value = added[0]

    def _new_points(
        self, old: _Molecules, suffix: str, steps: Steps[pd.DataFrame]
    ) -> Steps[Outcome]:
        table = yield from steps
        layer = point_layers.to_points(table, f"{old.name} {suffix}", old.place, old.columns)
        return Outcome(f"{len(table):,} rows, from {len(old.table):,}.", [layer], self._choose)

    def _merge(self) -> Steps[Outcome]:
        old = self._molecules()
        return self._new_points(
            old, "merged", processing.merged(old.table, self.distance.value, self.gap.value)
        )

    def _filter(self) -> Steps[Outcome]:
        old = self._molecules()
        steps = at_once(partial(processing.filtered, old.table, self._limits(), **self._keeps()))
        return self._new_points(old, "filtered", steps)

    def _align(self) -> Steps[Outcome]:
        old, beads = self._molecules(), None
        table = old.table
        if self.second.value is not False:
            table = joined([table, self._molecules(self.second.value).table])
        if self.beads.value is not False:
            beads = self._molecules(self.beads.value).table
        return self._aligned(old, table, beads)

    def _aligned(
        self, old: _Molecules, table: pd.DataFrame, beads: pd.DataFrame | None
    ) -> Steps[Outcome]:
        table = yield from processing.aligned(table, beads)
        layer = point_layers.to_points(table, f"{old.name} aligned", old.place, old.columns)
        return Outcome(processing.alignment_summary(table), [layer], self._choose)

    def _over_time(self) -> Steps[Outcome]:
        table = checked(self._molecules().table)
        message = dense_frames(table) or "No row is flagged as too dense."
        return at_once(partial(Outcome, message, then=partial(self._draw_timeline, table)))

    def _draw_timeline(self, table: pd.DataFrame, _: Any) -> None:
        with self.plot.drawing(timeline.PANELS, stacked=True) as panels:
            timeline.draw_timeline(table, panels)

    def _drift(self) -> Steps[Outcome]:
        return self._corrected(self._molecules(), self.drift_method.value)

    def _corrected(self, old: _Molecules, method: str) -> Steps[Outcome]:
        found = yield from measure_drift(checked(old.table), method, has_depth(old.table))
        if found is None:
            return Outcome(drift.NO_STRUCTURE)
        steps = at_once(processing.corrected, old.table, found.path, found.source)
        outcome = yield from self._new_points(old, "corrected", steps)
        message = f"The largest drift was {old.length(np.hypot(*found.path.T[:2]).max())}.\n"
        message += found.describe(old.table.attrs.get("pixel_size"))
        return Outcome(message, outcome.layers, partial(self._draw_drift, old, found.path))

    def _draw_drift(self, old: _Molecules, path: np.ndarray, added: list[Any]) -> None:
        self._choose(added)
        size = old.table.attrs.get("pixel_size")
        with self.plot.drawing() as (axes,):
            for name, line in zip("yxz", path.T, strict=False):
                axes.plot(line * (size if size and name != "z" else 1), label=name)
            axes.set(xlabel="frame", ylabel=f"drift ({'nm' if size else 'pixels'})")
            axes.legend()

    def _render(self) -> Steps[Outcome]:
        old = self._molecules()
        size = old.table.attrs.get("pixel_size") or old.nm("Rendering")
        if self.view.value == "points":
            return self._cloud(old, self.layer.value)
        factor = size / _checks.positive("Bin", self.bin_size.value)
        return _pictured(
            point_layers.pictures(
                checked(old.table),
                old.name,
                old.place,
                old.columns,
                factor,
                self.rendering.value,
                self.view.value,
            )
        )

    def _cloud(self, old: _Molecules, layer: Any) -> Steps[Outcome]:
        name = f"{old.name} in 3-D"
        cloud = yield from at_once(
            point_layers.to_cloud, in_depth(old.table), name, old.place, old.columns
        )

        def show(_: Any) -> None:
            self.stages.offer({MOVIE: [layer], RENDERING: [], CLOUD: [Layer.create(*cloud)]})
            self.stages.show(CLOUD)

        return Outcome("Done.", then=show)

    def _measure(self) -> Steps[Outcome]:
        return at_once(self._measured, self._molecules())

    def _measured(self, old: _Molecules) -> Outcome:
        period, *curve = resolution.ring_correlation(checked(old.table))
        precision = resolution.neighbour_precision(old.table, 1.0)
        message = f"FRC resolution: {old.length(period)}\n"
        message += f"Nearest-neighbour precision: {old.length(precision)}"
        return Outcome(
            message, then=partial(self._draw_curve, old.table.attrs.get("pixel_size"), *curve)
        )

    def _draw_curve(self, size: float | None, frequencies: Any, correlation: Any, _: Any) -> None:
        with self.plot.drawing() as (axes,):
            axes.plot(frequencies * (1000 / size if size else 1), correlation)
            axes.axhline(resolution.FRC_THRESHOLD, color="orange")
            axes.set(xlabel=f"cycles per {'µm' if size else 'pixel'}", ylabel="correlation")

    def _export(self) -> Steps[Outcome]:
        old, path = self._molecules(), self.target.value
        if path.is_file() and not self.replace_file.value:
            raise ValueError(f"{path} exists; tick Replace the file, or choose another name.")
        return _exported(old.table, path, old.nm("Exporting"))

    def _open(self) -> Steps[Outcome]:
        path, units = self.origin.value, self.units.value or None
        return self._opened(table_layers(path, self.pixel.number, units, has_frames(self.viewer)))

    def _opened(self, steps: Steps[list[Any]]) -> Steps[Outcome]:
        layers = yield from steps

        def add(_: Any) -> None:
            beside_the_movie(self.viewer, layers)
            self.layer.value = [self.viewer.add_layer(Layer.create(*each)) for each in layers][-1]

        return Outcome(f"Opened {len(layers[-1][0]):,} rows.", then=add)


def _pictured(steps: Steps[Any]) -> Steps[Outcome]:
    return Outcome("Done.", (yield from steps))


def _exported(table: pd.DataFrame, path: Path, pixel_size: float) -> Steps[Outcome]:
    yield from write_table(table, path, pixel_size)
    return Outcome(f"Wrote {len(table):,} rows to {path}")
