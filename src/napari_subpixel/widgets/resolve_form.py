"""The inputs of the Super-resolve widget, and the settings that they stand for."""

from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit, Slider
from napari.layers import Image

from .. import _checks
from ..estimation.settings import MODALITIES, SharpenSettings
from ..io.images.maps.clouds import quality_kind
from ..io.images.record import Image as Record
from ..jobs.networks import Network
from ..jobs.plan import Request
from ..plugin.image_layers import CHANNEL, FILE, PRODUCT, SIBLINGS, axis_letters, guess_channel_axis
from ..restoration.settings import MAX_FACTOR, SOLVERS, WEIGHT_RULES, ResolveSettings
from . import fields
from .blur import BlurInputs
from .panel import Panel
from .repeat import Recipe, changed, file_of
from .sources import ChannelAxis, Source, record_of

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
_FRAMES = {"each on its own": "", "fused into one": "one", "each with its neighbours": "window"}
_OF_FUSE = {
    "factor",
    "strength",
    "nodata",
    "pixel_size",
    "numerical_aperture",
    "wavelength",
    "mtf",
    "psf_sigma",
    "psf",
}
#: The slider's notches for each doubling of the weight.
_NOTCHES = 4


class ResolveForm(Panel):
    """`first` holds the inputs that always show, and `sections` those that fold away."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.first = self._first_inputs()
        self.blur = BlurInputs(self.viewer, automatic=True)
        self.sections = {
            "Blur": self.blur.group,
            "Depth": self._depth_inputs(),
            "Channels": self._channel_inputs(),
            "Weight and solver": self._solver_inputs(),
            "Output": self._output_inputs(),
        }

        self.named = self.blur.named | {
            "factor": self.factor,
            "target_pixel_size": self.target,
            "sharp_bands": self.sharp,
            "reference": self.reference,
            "window": self.neighbours,
            "z_axis": self.depth,
            "z_step": self.z_step,
            "refractive_index": self.index,
            "specimen_index": self.specimen_index,
            "pinhole": self.pinhole,
            "channel_axis": self.channel_axis.menu,
            "nodata": self.nodata,
            "weight": self.weight,
            "solver": self.solver,
        }

    def _first_inputs(self) -> Any:
        viewer = self.viewer
        self.layer = fields.layers(viewer, "Layer", Image)
        self.all_channels = fields.switch("All its channels", True, "Each becomes a layer")
        self.factor = fields.whole("Magnification", 2, 1, MAX_FACTOR, "1 only undoes the blur")
        self.target = fields.OptionalNumber(
            "Or pixel size", "as it comes", "In a map's units, else nm: 5 takes Sentinel-2 to 5 m"
        )
        self.look = fields.options("Looks like", _LOOKS, "What the scene is made of")
        self.sharp = fields.layers(
            viewer,
            "Sharp bands",
            Image,
            "Finer bands of the same ground, for pansharpening",
            "none",
        )
        self.frames = fields.options("Its frames", _FRAMES, "Shifted frames show finer detail")
        self.neighbours = fields.whole("Frames in each", 3, 3, 99, "An odd number")
        self.neighbours.step = 2
        self.reference = fields.OptionalNumber("Onto frame", "the clearest", "Counted from 0")
        self.clouds = fields.switch(
            "Leave out clouds", tooltip="As its SCL, QA or Fmask marks them"
        )
        self.guide = fields.layers(viewer, "Guide", Image, "On the result's grid", "ONNX model")
        self.model = FileEdit(label="Model", filter="*.onnx")
        self.beta = fields.real("Trust (β)", 1, 100, 0.25, "How much the guide's edges count")
        self.smoothing = Slider(
            min=-4 * _NOTCHES, max=4 * _NOTCHES, readout=False, label="Sharper · smoother"
        )
        self.smoothing.tooltip = "From 1/16 to 16 times the weight. Drag it after Preview."
        choices = fields.group(
            self.layer,
            self.all_channels,
            self.factor,
            self.target,
            self.look,
            self.sharp,
            self.frames,
            self.reference,
            self.neighbours,
            self.clouds,
            self.guide,
            self.model,
            self.beta,
        )
        # Lined up with the slider's long label, the menus would cut long names short.
        return fields.group(choices, fields.group(self.smoothing), labels=False)

    def _depth_inputs(self) -> Any:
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
        return fields.group(
            self.depth, self.z_step, self.index, self.specimen_index, self.modality, self.pinhole
        )

    def _channel_inputs(self) -> Any:
        self.channel_axis = ChannelAxis(self.layer)
        ways = {
            "one by one": "",
            "with shared edges": "couple_channels",
            "luminance only": "luminance_only",
        }
        self.channels = fields.options("Solve channels", ways)
        self.nodata = fields.OptionalNumber("Missing value", "the file's", "In the image's units")
        return fields.group(self.channel_axis.menu, self.channels, self.nodata)

    def _solver_inputs(self) -> Any:
        self.rule = fields.options("Rule", WEIGHT_RULES, "How each channel's weight is chosen")
        self.weight = fields.OptionalNumber(
            "Weight", "by the rule", "λ, for an image of unit range"
        )
        self.solver = fields.options("Solver", SOLVERS)
        self.axial = fields.switch("Edges follow rows and columns", tooltip="As in bar codes")
        self.automatic_note = fields.note()
        self.automatic_note.value = "Chosen from the image. Pick another look to set them."
        return fields.group(self.rule, self.weight, self.solver, self.axial, self.automatic_note)

    def _output_inputs(self) -> Any:
        self.residual = fields.switch(
            "Add residual layers", tooltip="The data less what is explained"
        )
        self.uncertainty = fields.switch(
            "Add an uncertainty layer",
            tooltip="How far noise moves each pixel; takes three times as long",
        )
        self.plots = fields.switch("Plot whiteness and convergence")
        self.folder = FileEdit(label="Folder", mode="d", tooltip="For results too large for memory")
        return fields.group(self.uncertainty, self.residual, self.plots, self.folder)

    def _show_by_look(self) -> None:
        """Show only the inputs that the chosen look uses."""
        stated = [self.channels, self.rule, self.weight, self.solver, self.axial, self.plots]
        stated.append(self.blur.sampling)
        shown = dict.fromkeys(_LOOKS.values(), stated)
        shown["tv_tv"] = [*stated, self.guide, self.model, self.beta]
        shown["auto"] = [
            self.automatic_note,
            self.target,
            self.sharp,
            self.uncertainty,
            self.frames,
        ]
        fields.show_by(self.look, shown)

    def _fusing(self) -> dict[str, Any] | None:
        """Return the arguments that say how frames are fused, if they are."""
        if self.look.value != "auto" or not self.frames.value:
            return None
        if self.frames.value == "window":
            return {"window": self.neighbours.value}
        if self.reference.number is None:
            return {}
        return {"reference": _checks.whole("reference", self.reference.number)}

    def _dates(self) -> list[Record]:
        """Return each selected image if there are several, and else the chosen one."""
        selected = [each for each in self.layer.choices if each in self.viewer.layers.selection]
        images: dict[Any, list[Any]] = {}
        for layer in selected:
            metadata = layer.metadata
            images.setdefault(
                metadata.get(SIBLINGS) or id(metadata.get(PRODUCT, layer)), []
            ).append(layer)
        if len(images) < 2 or any(each.ndim > 3 for each in selected):
            return [record_of(self._layers(), self._axis(Source.of(self._layers()[0])))]
        return [
            record_of(each[:1] if PRODUCT in each[0].metadata else each) for each in images.values()
        ]

    def _layers(self) -> list[Any]:
        """Return the chosen layer, or all the channels of its image, or a composite's bands."""
        chosen = self.layer.value
        metadata = {} if chosen is None else Source.of(chosen).options["metadata"]
        if PRODUCT in metadata:
            of_product = (
                e for e in self.viewer.layers if e.metadata.get(PRODUCT) is metadata[PRODUCT]
            )
            return [next((each for each in of_product if not each.rgb and each.ndim > 2), chosen)]
        if SIBLINGS not in metadata or not self.all_channels.value:
            return [chosen]
        # napari copies a layer's metadata to its duplicates and its projections.
        channels = {metadata.get(CHANNEL): chosen}
        for layer in self.layer.choices:
            is_sibling = layer.metadata.get(SIBLINGS) == metadata[SIBLINGS]
            if is_sibling and layer.data.shape == chosen.data.shape and not layer.source.parent:
                channels.setdefault(layer.metadata.get(CHANNEL), layer)
        return sorted(channels.values(), key=self.viewer.layers.index)

    def _has_clouds(self) -> bool:
        """Tell whether the automatic look is chosen for a scene that has a band of clouds."""
        metadata = getattr(self.layer.value, "metadata", {})
        names = [band.name for band in metadata[PRODUCT].native] if PRODUCT in metadata else []
        names += metadata.get(FILE, {}).get("channel_names", ())
        return self.look.value == "auto" and any(map(quality_kind, names))

    def _axis(self, source: Source) -> int | None:
        """Return the axis of channels. The menu is the chosen layer's, which may be a composite."""
        if PRODUCT in source.options["metadata"]:
            return guess_channel_axis(source.options, source.data.shape)
        return self.channel_axis.value

    def _scale(self) -> float:
        return 2 ** (self.smoothing.value / _NOTCHES)

    def _asked(self, source: Source, scale: float) -> SharpenSettings:
        """Return the settings of `sharpen` as the inputs give them, without what the file says."""
        axis, letters = self._axis(source), axis_letters(source.options, source.data.shape)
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

    def _request(self, source: Source, scale: float) -> Request:
        sharp = []
        if self.sharp.value is not False:
            bands = Source.of(self.sharp.value)
            sharp.append(bands.record(guess_channel_axis(bands.options, bands.data.shape)))
        return Request(
            self._asked(source, scale),
            sharp,
            planes_only=self.depth.value == "planes",
            target_pixel_size=self.target.number,
            uncertainty=self.uncertainty.value,
        )

    def _nodata(self, source: Source) -> float | None:
        return source.nodata if self.nodata.number is None else self.nodata.number

    def _settings(self, source: Source, scale: float) -> ResolveSettings | SharpenSettings:
        if self.look.value == "auto":
            return self._asked(source, scale)
        return ResolveSettings(
            self.factor.value,
            self.look.value,
            isotropic=not self.axial.value,
            weight=self.rule.value if self.weight.number is None else self.weight.number,
            weight_scale=scale,
            beta=self.beta.value,
            solver=self.solver.value,
            channel_axis=self._axis(source),
            couple_channels=self.channels.value == "couple_channels",
            luminance_only=self.channels.value == "luminance_only",
            nodata=self._nodata(source),
            **self.blur.settings(source),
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

    def recipe(self) -> Recipe:
        """Return the settings as a job on the layer's file, which gives the rest."""
        source, automatic = Source.of(self._layers()[0]), self.look.value == "auto"
        settings = self._settings(source, self._scale())
        given = changed(settings, "channel_axis", "psf")
        given |= source.stated_channel_axis(settings.channel_axis)
        if self.nodata.number is None:
            given.pop("nodata", None)
        if settings.psf:
            given["psf"] = file_of(self.blur.psf.value)
        if automatic and self.depth.value == "planes":
            given["z_axis"] = False
        if automatic and self.target.number is not None:
            given["target_pixel_size"] = self.target.number
        if self.clouds.value and self._has_clouds():
            given["mask_clouds"] = True
        if not self.factor.enabled:
            given.pop("factor", None)
        if automatic and self.sharp.value is not False:
            given["sharp_bands"] = file_of(self.sharp.value)
        if self.look.value == "tv_tv":
            given["guide"] = file_of(self.guide.value) if self.guide.value else self.model.value
        names = ("sharpen", "sharpen") if automatic else ("resolve", "super_resolve")
        if (fusing := self._fusing()) is not None:
            if len(self._dates()) > 1:
                raise ValueError("Pass the dates' files to subpixel fuse, or their folder.")
            names, given = ("fuse", "fuse"), {k: given[k] for k in given.keys() & _OF_FUSE} | fusing
        ending = ".tif" if source.options["metadata"].get(FILE, {}).get("geo") else ".ome.tif"
        return Recipe(*names, given, source.path, ending)
