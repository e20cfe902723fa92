"""The Locate molecules widget."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import FileEdit
from napari.layers import Image, Layer, Shapes
from skimage.draw import polygon2mask

from .._steps import Steps, stage
from ..api.calibration import BeadCalibration
from ..chunks.tiling import layout_of
from ..io.images.reading import can_read, open_images
from ..jobs.localize import LocalizeJob, estimates_table, headline, warnings_of
from ..jobs.meaning import movie_channel_axis, pixel_size_nm
from ..localization.settings import PENALTIES, THRESHOLD_RULES, LocalizeSettings
from ..plugin.calibrating import give_pixel_size
from ..plugin.image_layers import MADE, LayerData, axis_letters
from ..plugin.placement import Placement
from ..plugin.point_layers import (
    CALIBRATION,
    layer_pixel_nm,
    pictures,
    to_cloud,
    to_points,
    usual_factor,
)
from . import fields
from .panel import Outcome, Panel
from .repeat import Recipe, changed, file_of, repeat_inputs
from .sources import ChannelAxis, Source, converted, current_index
from .stages import CLOUD, MOVIE, RENDERING, Stages
from .warming import warm_up

_COLOURS = {
    "no": "",
    "alternating frames": "alternating",
    "left and right halves": "left_right",
    "top and bottom halves": "top_bottom",
}


def _guess_channels(options: Mapping[str, Any], shape: Sequence[int]) -> int | None:
    axis = movie_channel_axis(axis_letters(options, shape), shape)
    long = [a for a in range(len(shape) - 2) if shape[a] > 1]
    return min(long, key=lambda a: shape[a]) if axis is None and len(long) == 2 else axis


def _may_be_a_movie(layer: Any) -> bool:
    """Tell a movie from a camera's map, a calibration or a rendering."""
    return layer.ndim > 2 and not layer.metadata.keys() & {CALIBRATION, MADE}


class LocalizePanel(Panel):
    """Pick a movie and press Run."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        viewer, number = self.viewer, fields.OptionalNumber
        self.layer = fields.layers(viewer, "Movie", Image)
        self.region = fields.layers(
            viewer, "Region", Shapes, "Look only inside these shapes", "everywhere"
        )
        self.calibration = fields.options(
            "3-D from", self._calibrations, "A result of Calibrate 3-D"
        )
        self.calibration_file = FileEdit(label="Calibration", filter="Calibration (*.json)")
        self.focal_shift = fields.real(
            "Focal shift", 1, 3, 0.05, "0.75 for oil on a watery specimen"
        )
        self.stages, self.estimates = Stages(viewer), fields.Table()
        self.sigma = number("PSF σ (px)", "estimated", "The spot's standard deviation in pixels")
        self.pixel = number("Pixel (nm)", "the layer's", "In the specimen; needed to export")
        meanings = {
            "offset": "Counts in the dark",
            "gain": "Counts per photon",
            "read_noise": "In counts",
        }
        titles = {name: name.replace("_", " ").capitalize() for name in meanings}
        self.camera = {
            name: number(titles[name], "estimated", tip) for name, tip in meanings.items()
        }
        self.maps = {
            name: fields.layers(
                viewer, f"{titles[name]} map", Image, f"{tip}, for each pixel", "none"
            )
            for name, tip in meanings.items()
        }
        self.channel_axis = ChannelAxis(self.layer, _guess_channels)
        self.rule = fields.options("Threshold rule", THRESHOLD_RULES)
        self.threshold = number("Threshold", "by the rule", "In standard deviations of the noise")
        self.penalty = fields.options("Penalty", PENALTIES)
        self.refine = fields.switch("Refine off the grid", True)
        self.split = fields.switch(
            "Split coincident molecules", True, "Only if molecules are alike"
        )
        self.overlapping = fields.switch(
            "Molecules may overlap", True, "Untick for one row for each spot, as tracking needs"
        )
        self.colours = fields.options("Two colours in", _COLOURS, "If one camera took both")
        self.frames = (number("Frames", "first"), number("Frames", "last"))
        frames = fields.group(*self.frames, layout="horizontal", labels=False, label="Frames")
        self.preview_button = self.button("Preview", self.preview, "Only the current frame")
        sections = {
            "Camera": fields.group(
                self.sigma, self.pixel, *self.camera.values(), self.channel_axis.menu
            ),
            "Frames and colours": fields.group(frames, self.colours),
            "3-D": fields.group(self.calibration_file, self.focal_shift),
            "sCMOS maps": fields.group(*self.maps.values()),
            "Method": fields.group(
                self.rule, self.threshold, self.penalty, self.refine, self.split, self.overlapping
            ),
        }
        sections["Repeat"] = self.repeat = repeat_inputs(self, self.recipe)
        warm_up("localize")
        self.arrange(
            [fields.group(self.layer, self.region, self.calibration), fields.folds(sections)],
            [self.preview_button],
            [self.estimates, self.stages.group],
        )
        self.follow(self.layer, [self.estimates, self.stages.group], _may_be_a_movie)
        self.named = self.camera | {
            "psf_sigma": self.sigma,
            "pixel_size": self.pixel,
            "channel_axis": self.channel_axis.menu,
            "threshold": self.threshold,
            "frames": self.frames[0],
            "focal_shift": self.focal_shift,
        }

    def _calibrations(self, _: Any) -> list[tuple[str, Any]]:
        found = [(each.name, each) for each in self.viewer.layers if CALIBRATION in each.metadata]
        return [("none", False), *found]

    def _calibration(self) -> BeadCalibration | None:
        if self.calibration.value is not False:
            return self.calibration.value.metadata[CALIBRATION]
        path = self.calibration_file.value
        return None if path == Path() else BeadCalibration.load(path)

    def _job(self) -> tuple[Source, LocalizeJob]:
        source = Source.of(self.layer.value, "a movie")
        camera: dict[str, Any] = {
            name: self.camera[name].number if menu.value is False else Source.of(menu.value).data
            for name, menu in self.maps.items()
        }
        frames: Any = tuple(each.number for each in self.frames)
        settings = LocalizeSettings(
            psf_sigma=self.sigma.number,
            threshold=self.rule.value if self.threshold.number is None else self.threshold.number,
            penalty=self.penalty.value,
            refine=self.refine.value,
            split=self.split.value,
            region=None if self.region.value is False else self._mask(source),
            channel_axis=self.channel_axis.value,
            pixel_size=layer_pixel_nm(source.options)
            if self.pixel.number is None
            else self.pixel.number,
            calibration=self._calibration(),
            focal_shift=self.focal_shift.value,
            frames=None if frames == (None, None) else frames,
            overlapping=self.overlapping.value,
            colours=self.colours.value or None,
            **camera,
        )
        if settings.calibration and not settings.pixel_size:
            raise ValueError(f"{source.name} has no pixel size; enter it under Camera.")
        return source, LocalizeJob(source.data, settings)

    def _mask(self, source: Source) -> np.ndarray:
        """Shapes have their own place in the world, which need not be the movie's."""
        shapes, movie = self.region.value, self.layer.value
        layout = layout_of("movie", source.data, self.channel_axis.value)
        mask, point = (
            np.zeros(layout.plane_shape, bool),
            converted(self.viewer.dims.point, self.viewer.layers.extent.units, movie.units),
        )
        for corners, kind in zip(shapes.data, shapes.shape_type, strict=True):
            if kind == "ellipse":
                angles = np.linspace(0, 2 * np.pi, 90)[:, None]
                sides = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
                corners = corners.mean(0) + np.cos(angles) * sides[0] + np.sin(angles) * sides[1]
            if kind not in ("line", "path"):
                world = [
                    np.r_[
                        point[: -shapes.ndim],
                        converted(shapes.data_to_world(c), shapes.units, movie.units),
                    ]
                    for c in corners
                ]
                pixels = np.array([movie.world_to_data(each) for each in world])
                mask |= polygon2mask(mask.shape, pixels[:, layout.plane_axes])
        return mask

    def recipe(self) -> Recipe:
        """Return the settings as a job on the movie's file."""
        source, job = self._job()
        if self.region.value is not False:
            raise ValueError(
                "A command cannot use shapes; set Region to everywhere, and add --region."
            )
        maps = {k: file_of(menu.value) for k, menu in self.maps.items() if menu.value is not False}
        given = changed(job.settings, "calibration", "channel_axis", *maps) | maps
        given |= source.stated_channel_axis(job.settings.channel_axis)
        if job.settings.pixel_size is None:
            raise ValueError(
                f"A command needs the pixel size of {source.name}; enter it under Camera."
            )
        if self.pixel.number is None and job.settings.pixel_size == _files_pixel_size(source):
            # Each file of a folder then keeps its own.
            del given["pixel_size"]
        if self.calibration.value is not False:
            raise ValueError(
                "A command needs the calibration's file; save it, and choose it under 3-D."
            )
        given |= {"calibration": self.calibration_file.value} if job.settings.calibration else {}
        return Recipe("localize", "localize", given, source.path, ".csv")

    def work(self) -> Steps[Outcome]:
        source, job = self._job()
        if job.settings.pixel_size:
            give_pixel_size(self.viewer, job.settings.pixel_size)
            source = Source.of(self.layer.value)
        return self._locate(source, job, self.layer.value)

    def _locate(self, source: Source, job: LocalizeJob, movie: Any) -> Steps[Outcome]:
        table, where = (yield from stage(job.run(), 0, 0.97)), _columns(source, job)
        deep = "z" in table and len(table) > 0
        view = "depth" if deep else "top"
        drawing = pictures(table, source.name, *where, usual_factor(table), view=view)
        layers = (yield from stage(drawing, 0.97, 1)) if len(table) else []
        clouds = [to_cloud(table, f"{source.name} in 3-D", *where)] if deep else []

        def offer(added: list[Any]) -> None:
            self._tabulate(table)
            created = [Layer.create(*cloud) for cloud in clouds]
            self.stages.offer({MOVIE: [movie, added[-1]], RENDERING: added[:-1], CLOUD: created})

        return Outcome(_message(table), [*layers, _points(table, source, job, "molecules")], offer)

    def _tabulate(self, table: pd.DataFrame, _: Any = None) -> None:
        notes = dict.fromkeys(note for each in table.attrs["estimates"] for note in each["notes"])
        self.estimates.fill(estimates_table(table), "\n".join(notes))
        self.estimates.visible = True

    def preview(self) -> Steps[Outcome]:
        """Locate in the current frame, with the estimates of the whole movie."""
        source, job = self._job()
        index = current_index(self.viewer, self.layer.value)
        frame = 0 if job.given_frame_axis is None else int(index[job.given_frame_axis])
        if job.settings.colours == "alternating":
            frame //= 2
        return self._preview(source, job, int(np.clip(frame, job.wanted[0], job.wanted[-1])))

    def _preview(self, source: Source, job: LocalizeJob, frame: int) -> Steps[Outcome]:
        yield from stage(job.calibrate(), 0, 0.9)
        table = yield from stage(job.locate(range(frame, frame + 1)), 0.9, 1)
        layers = [_points(table, source, job, "preview")]
        return Outcome(_message(table), layers, partial(self._tabulate, table), preview=True)


def _columns(source: Source, job: LocalizeJob) -> tuple[Placement, list[str | None]]:
    y, x = job.given.plane_axes
    names = {job.given_frame_axis: "frame", job.given.channel_axis: "channel", y: "y", x: "x"}
    columns, place = [names.get(axis) for axis in range(source.place.ndim)], source.place
    if job.settings.colours == "alternating":
        place = place.finer([0.5 if column == "frame" else 1 for column in columns])
    return place, columns


def _points(table: pd.DataFrame, source: Source, job: LocalizeJob, suffix: str) -> LayerData:
    return to_points(table, f"{source.name} {suffix}", *_columns(source, job))


def _message(table: pd.DataFrame) -> str:
    return "\n".join([headline(table), *(f"Warning: {text}" for text in warnings_of(table))])


def _files_pixel_size(source: Source) -> float | None:
    """Return the pixel size that the layer's file states, which the layer's scale may overrule."""
    if source.path is None or not can_read(Path(source.path)):
        return None
    return pixel_size_nm(open_images(Path(source.path))[0].axes)
