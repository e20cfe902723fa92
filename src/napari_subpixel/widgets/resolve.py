"""The Super-resolve widget."""

import math
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from magicgui.widgets import FileEdit, Slider
from napari.layers import Image

from .._steps import Steps
from ..chunks.arrays import Window
from ..estimation.settings import MODALITIES, SharpenSettings
from ..estimation.stated_depth import AS_ASKED, with_depth
from ..jobs.networks import Network
from ..jobs.pansharpen import NO_UNCERTAINTY
from ..jobs.preview import Previewer, quick_side
from ..jobs.resolve import ResolveJob
from ..jobs.sharpen import SharpenJob
from ..plugin.channels import COMPOSITE, SIBLINGS, STRETCH
from ..plugin.image_layers import FILE, PRODUCT, axis_letters
from ..restoration.settings import MAX_FACTOR, SOLVERS, WEIGHT_RULES, ResolveSettings
from . import fields
from .blur import BlurInputs
from .curtain import Curtain
from .panel import Outcome, Panel
from .pansharpen import Pansharpening
from .plots import Plot
from .repeat import Recipe, changed, file_of, repeat_inputs
from .resolving import previewed, resolved, together, with_uncertainty
from .sources import ChannelAxis, Source, current_index
from .warming import warm_up

_LOOKS = {
    "automatic": "auto",
    "fibres and spots": "fibres",
    "texture and shading": "hessian",
    "sharp edges": "tv",
    "smooth texture": "tikhonov",
    "flat regions": "l0",
    "edges and texture": "weighted_tv",
    "strong edges (capped TV)": "capped_tv",
    "few edges (ℓ½)": "sqrt_tv",
    "another method's result": "tv_tv",
}
#: The slider's notches for each doubling of the weight.
_NOTCHES = 4
_PREVIEW_PLANES = 24


class ResolvePanel(Panel):
    """Pick a layer and press Run."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        viewer = self.viewer
        self.layer = fields.layers(viewer, "Layer", Image)
        self.all_channels = fields.switch("All its channels", True, "Each becomes a layer")
        self.curtain = Curtain(viewer)
        self.native_parent_changed.connect(lambda parent: None if parent else self.curtain.hang([]))
        self.factor = fields.whole("Magnification", 2, 1, MAX_FACTOR, "1 only undoes the blur")
        self.look = fields.options("Looks like", _LOOKS, "What the scene is made of")
        self.sharp = fields.layers(
            viewer,
            "Sharp bands",
            Image,
            "Finer bands of the same ground, for pansharpening",
            "none",
        )
        self.guide = fields.layers(viewer, "Guide", Image, "On the result's grid", "ONNX model")
        self.model = FileEdit(label="Model", filter="*.onnx")
        self.beta = fields.real("Trust (β)", 1, 100, 0.25, "How much the guide's edges count")
        self.smoothing = Slider(
            min=-4 * _NOTCHES, max=4 * _NOTCHES, readout=False, label="Sharper · smoother"
        )
        self.smoothing.tooltip = "From 1/16 to 16 times the weight. Drag it after Preview."
        self.blur, self.channel_axis = BlurInputs(viewer, automatic=True), ChannelAxis(self.layer)
        ways = {
            "one by one": "",
            "with shared edges": "couple_channels",
            "luminance only": "luminance_only",
        }
        self.channels = fields.options("Solve channels", ways)
        self.nodata = fields.OptionalNumber("Missing value", "the file's", "In the image's units")
        self.rule = fields.options("Rule", WEIGHT_RULES, "How each channel's weight is chosen")
        self.weight = fields.OptionalNumber(
            "Weight", "by the rule", "λ, for an image of unit range"
        )
        self.solver = fields.options("Solver", SOLVERS)
        self.axial = fields.switch("Edges follow rows and columns", tooltip="As in bar codes")
        self.residual = fields.switch(
            "Add residual layers", tooltip="The data less what is explained"
        )
        self.uncertainty = fields.switch(
            "Add an uncertainty layer",
            tooltip="How far noise moves each pixel; takes three times as long",
        )
        self.plots = fields.switch("Plot whiteness and convergence")
        self.folder = FileEdit(label="Folder", mode="d", tooltip="For results too large for memory")
        self.size_note, self.plot = fields.note(), Plot()
        depths = {"if its file suits": "auto", "in depth": "depth", "plane by plane": "planes"}
        self.depth = fields.options(
            "Solve a stack", depths, "In depth removes light from other planes"
        )
        self.z_step = fields.OptionalNumber("Step (nm)", "the layer's", "Between planes")
        self.index = fields.OptionalNumber("Immersion index", "the file's", "1.33 water, 1.52 oil")
        self.specimen_index = fields.OptionalNumber(
            "Specimen index", "the immersion's", "1.33 in buffer, 1.47 in glycerol"
        )
        self.pinhole = fields.OptionalNumber(
            "Pinhole (Airy units)", "the file's, or 1", "Its diameter"
        )
        self.modality = fields.options(
            "Microscope", {"the file's": ""} | {m: m for m in MODALITIES}
        )
        self.automatic_note = fields.note()
        self.automatic_note.value = "Chosen from the image. Pick another look to set them."
        self.preview_button = self.button("Preview", self.preview, "Solve only what is in view")
        self._previewers: dict[Any, Previewer] = {}
        guided = [self.guide, self.model, self.beta]
        sections = {
            "Blur": self.blur.group,
            "Depth": fields.group(
                self.depth,
                self.z_step,
                self.index,
                self.specimen_index,
                self.modality,
                self.pinhole,
            ),
            "Channels": fields.group(self.channel_axis.menu, self.channels, self.nodata),
            "Weight and solver": fields.group(
                self.rule, self.weight, self.solver, self.axial, self.automatic_note
            ),
            "Output": fields.group(self.uncertainty, self.residual, self.plots, self.folder),
        }
        self.repeat = repeat_inputs(self, self.recipe)
        first = fields.group(
            self.layer,
            self.all_channels,
            self.factor,
            self.look,
            self.sharp,
            *guided,
            self.smoothing,
        )
        self.arrange(
            [first, fields.folds(sections | {"Repeat": self.repeat}), self.size_note],
            [self.preview_button],
            [self.curtain.group, self.plot],
        )
        stated = [self.channels, self.rule, self.weight, self.solver, self.axial, self.plots]
        stated += [self.blur.sampling]
        shown = {look: stated + guided * (look == "tv_tv") for look in _LOOKS.values()}
        fields.show_by(
            self.look, shown | {"auto": [self.automatic_note, self.sharp, self.uncertainty]}
        )
        for inputs in (first, *sections.values()):
            inputs.changed.connect(self._describe)
        self.smoothing.changed.connect(self._slid)
        self._describe()
        warm_up("sharpen")

    def _layers(self) -> list[Any]:
        """Return the chosen layer, or all the channels of its image."""
        chosen = self.layer.value
        token = chosen and self.all_channels.value and chosen.metadata.get(SIBLINGS)
        return [e for e in self.layer.choices if token and e.metadata.get(SIBLINGS) == token] or [
            chosen
        ]

    def _scale(self) -> float:
        return 2 ** (self.smoothing.value / _NOTCHES)

    def _asked(self, source: Source, scale: float) -> SharpenSettings:
        """Return the settings of `sharpen` as the inputs give them, without what the file says."""
        axis, letters = self.channel_axis.value, axis_letters(source.options, source.data.shape)
        z_axis = None
        if self.depth.value == "depth":
            others = [a for a in range(len(letters) - 2) if a != axis]
            z_axis = letters.index("z") if "z" in letters else max(others, default=0)
        return SharpenSettings(
            factor=self.factor.value,
            strength=1 / scale,
            channel_axis=axis,
            nodata=self._nodata(source),
            z_axis=z_axis,
            z_step=self.z_step.number,
            refractive_index=self.index.number,
            specimen_index=self.specimen_index.number,
            modality=self.modality.value or None,
            pinhole=self.pinhole.number,
            **self.blur.known(source),
        )

    def _with_depth(self, source: Source, scale: float) -> tuple[SharpenSettings, str]:
        """Return those with what the file says, and why a stack is or is not solved in depth."""
        asked, facts = self._asked(source, scale), source.optical_facts(self.channel_axis.value)
        letters = axis_letters(source.options, source.data.shape)
        if self.depth.value == "planes":
            return asked.informed(facts), AS_ASKED
        if "z" in letters and "z_axis" in facts:
            return with_depth(asked, facts | {"z_axis": letters.index("z")})
        return with_depth(asked, {key: value for key, value in facts.items() if key != "z_axis"})

    def _nodata(self, source: Source) -> float | None:
        return source.nodata if self.nodata.number is None else self.nodata.number

    def _settings(self, source: Source, scale: float) -> ResolveSettings | SharpenSettings:
        if self.look.value == "auto":
            return self._with_depth(source, scale)[0]
        return ResolveSettings(
            self.factor.value,
            self.look.value,
            isotropic=not self.axial.value,
            weight=self.rule.value if self.weight.number is None else self.weight.number,
            weight_scale=scale,
            beta=self.beta.value,
            solver=self.solver.value,
            channel_axis=self.channel_axis.value,
            couple_channels=self.channels.value == "couple_channels",
            luminance_only=self.channels.value == "luminance_only",
            nodata=self._nodata(source),
            **self.blur.settings(source),
        )

    def _job(self, source: Source, settings: ResolveSettings | SharpenSettings) -> ResolveJob:
        if isinstance(settings, SharpenSettings):
            reason = self._with_depth(source, 1.0)[1]
            return SharpenJob(
                source.data, settings, source.channel_names, None, source.classes, reason
            )
        return ResolveJob(source.data, settings, self._guide(), source.classes)

    def _guided(self, source: Source) -> Pansharpening | None:
        """Return the pansharpening that the inputs ask for, if they do."""
        chosen = self.sharp.value is not False
        if self.look.value != "auto" or not (chosen or PRODUCT in source.options["metadata"]):
            return None
        settings = SharpenSettings(strength=1 / self._scale(), **self.blur.known(source))
        sharp = Source.of(self.sharp.value) if chosen else None
        return Pansharpening.of(
            source, self.channel_axis.value, sharp, settings, self._folder(source)
        )

    def _folder(self, source: Source) -> Path:
        return source.usual_folder() if self.folder.value == Path() else self.folder.value

    def _guide(self) -> Any:
        if self.look.value != "tv_tv":
            return None
        if self.guide.value is not False:
            return Source.of(self.guide.value).data
        if not self.model.value.is_file():
            raise ValueError("Choose a guide layer, or an ONNX model's file.")
        return Network.load(self.model.value, self.factor.value)

    def _store(
        self, source: Source, settings: ResolveSettings | SharpenSettings, suffix: str = ""
    ) -> tuple[int, Path | None]:
        wide = source.data.dtype.kind == "f" and source.data.dtype.itemsize > 4
        size = math.prod(source.data.shape) * settings.factor**2 * (8 if wide else 4)
        return size, source.store(
            size, self._folder(source), f"x{settings.factor}{suffix}", settings
        )

    def _describe(self) -> None:
        self.all_channels.visible = SIBLINGS in getattr(self.layer.value, "metadata", ())
        try:
            source = Source.of(self.layer.value)
            guided = self._guided(source)
            self.factor.enabled = guided is None
            size, store = (
                (guided.size, guided.store)
                if guided
                else self._store(source, self._settings(source, self._scale()))
            )
        except (ValueError, TypeError):
            self.size_note.value = ""
            return
        axis, size = self.channel_axis.value, size * len(self._layers())
        channels = "" if axis is None or guided else f"Axis {axis} holds the channels. "
        where = (
            f"up to {size * 4 / 3e6:,.0f} MB at {store}"
            if store
            else f"{size / 1e6:,.1f} MB of memory"
        )
        self.size_note.value = f"{channels}The result will take {where}."

    def _slid(self) -> None:
        if self.previewing:
            self.start(self.preview, queue=True)

    def recipe(self) -> Recipe:
        """Return the settings as a job on the layer's file, which gives the rest."""
        source, automatic = Source.of(self.layer.value), self.look.value == "auto"
        settings = (self._asked if automatic else self._settings)(source, self._scale())
        given = changed(settings, "channel_axis", "psf", *["nodata"] * (self.nodata.number is None))
        if settings.psf:
            given["psf"] = file_of(self.blur.psf.value)
        if automatic and self.depth.value == "planes":
            given["z_axis"] = False
        if automatic and self.sharp.value is not False:
            given = {k: v for k, v in given.items() if k != "factor"}
            given["sharp_bands"] = file_of(self.sharp.value)
        if self.look.value == "tv_tv":
            given["guide"] = file_of(self.guide.value) if self.guide.value else self.model.value
        names = ("sharpen", "sharpen") if automatic else ("resolve", "super_resolve")
        ending = ".tif" if source.options["metadata"].get(FILE, {}).get("geo") else ".ome.tif"
        return Recipe(*names, given, source.path, ending)

    def work(self) -> Steps[Outcome]:
        if guided := self._guided(Source.of(self.layer.value)):
            if self.uncertainty.value:
                raise ValueError(NO_UNCERTAINTY.format(option="the uncertainty layer"))
            return together([guided.run()], partial(self._compare, [self.layer.value]))
        layers, runs, run = self._layers(), [], uuid4().hex
        draw = self._draw if self.plots.value and self.look.value != "auto" else None
        for source in map(Source.of, layers):
            settings = self._settings(source, self._scale())
            names = ("", " residual", " contradiction")
            stores = [self._store(source, settings, name)[1] for name in names]
            job = self._job(source, settings)
            steps = resolved(source, job, stores, self.residual.value, draw, run)
            if self.uncertainty.value and isinstance(job, SharpenJob):
                store = self._store(source, settings, " uncertainty")[1]
                steps = with_uncertainty(steps, source, job, store)
            runs.append(steps)
        return together(runs, partial(self._compare, layers))

    def _compare(self, sources: list[Any], results: list[list[Any]]) -> None:
        listed, pairs = list(self.viewer.layers), []
        for source, added in zip(sources, results, strict=True):
            if source in listed:
                above = listed[listed.index(source) + 1]
                coloured = STRETCH in source.metadata and above.metadata.keys() & {
                    COMPOSITE,
                    PRODUCT,
                }
                shown = next(each for each in added if each.visible)
                pairs.append((above if coloured and above not in added else source, shown))
        self.curtain.hang(pairs)

    def preview(self) -> Steps[Outcome]:
        """Solve the middle of what is in view."""
        if guided := self._guided(Source.of(self.layer.value)):
            return guided.preview(self.viewer.scene.camera.center[-2:])
        known, self._previewers, runs = self._previewers, {}, list[Steps[Outcome]]()
        for layer in self._layers():
            plain = self._settings(source := Source.of(layer), 1.0)
            key = (id(source.data), plain, id(self.guide.value), self.model.value)
            self._previewers[key] = previewer = known.get(key) or Previewer(
                self._job(source, plain)
            )
            window = self._in_view(layer, previewer.job)
            runs.append(previewed(source, previewer, window, self._scale(), not runs))
        return together(runs)

    def _in_view(self, layer: Any, job: ResolveJob) -> Window:
        layout, dims = job.layout, self.viewer.dims
        if {axis - dims.ndim + layer.ndim for axis in dims.displayed} != set(layout.plane_axes):
            raise ValueError("Preview needs the 2-D view of y and x; switch to it, or press Run.")
        window = [slice(i, i + 1) for i in current_index(self.viewer, layer).tolist()]
        window += [slice(0, n) for n in layout.shape[layer.ndim :]]
        if coloured := STRETCH in layer.metadata:
            window[0] = slice(0, layout.shape[0])
        side = quick_side(
            job.settings,
            layout.channels if layer.rgb or coloured else len(job.restorers[0].channels),
        )
        if (z := layout.z_axis) is not None:
            first = max(
                min(window[z].start - _PREVIEW_PLANES // 2, layout.shape[z] - _PREVIEW_PLANES), 0
            )
            window[z], side = slice(first, min(first + _PREVIEW_PLANES, layout.shape[z])), side // 2
        corners = layer.corner_pixels * layer.downsample_factors[layer.data_level]
        for axis in layout.plane_axes:
            low, high, n = int(corners[0, axis]), int(corners[1, axis]) + 1, layout.shape[axis]
            length = min(max(high - low, 16), side, n)
            start = min(max((low + high - length) // 2, 0), n - length)
            window[axis] = slice(start, start + length)
        return tuple(window)

    def _draw(self, job: ResolveJob, curve: tuple[np.ndarray, np.ndarray], _: Any) -> None:
        with self.plot.drawing(2) as (left, right):
            left.set(xlabel="weight", title="residual's structure")
            if len(curve[0]):
                left.semilogx(*curve, ".-")
                left.axvline(job.chosen()["weights"][0], color="orange")
            right.set(
                xlabel="iteration", title="change", yscale="log" if any(job.history) else "linear"
            )
            right.plot(job.history)
