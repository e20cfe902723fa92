"""The Compare widget: degrade an image that is known, and score what a method makes of it."""

from typing import Any

from napari.layers import Image, Labels

from .._steps import Steps
from ..chunks.arrays import mapped
from ..detector.missing import with_nan
from ..jobs.segment import comparison
from ..jobs.simulate import simulated
from ..restoration.settings import MAX_FACTOR, ResolveSettings
from . import fields
from .blur import BlurInputs
from .panel import Outcome, Panel
from .sources import ChannelAxis, Source, computed

_TITLES = {
    "psnr": "PSNR: {:.2f} dB",
    "ssim": "SSIM: {:.4f}",
    "gain_over_bicubic": "Gain over bicubic: {:+.2f} dB",
    "jaccard": "Jaccard: {:.4f}",
}


class ComparePanel(Panel):
    """Run scores a result against the reference."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        viewer = self.viewer
        self.reference = fields.layers(viewer, "Reference", (Image, Labels), "The truth")
        self.result = fields.layers(viewer, "Result", (Image, Labels), "On the reference's grid")
        self.coarse = fields.layers(viewer, "Its input", Image, "For the gain over bicubic", "none")
        self.channel_axis, self.blur = ChannelAxis(self.reference), BlurInputs(viewer)
        self.factor = fields.whole("Shrink by", 2, 1, MAX_FACTOR)
        self.noise = fields.real("Noise", 0, 1e9, 1, "A standard deviation, in the image's units")
        tip = "Add what a coarser camera would see of the reference"
        self.degrade_button = self.button("Degrade", self.degrade, tip)
        sections = {"Degrading": fields.group(self.factor, self.noise), "Blur": self.blur.group}
        first = fields.group(self.reference, self.result, self.coarse, self.channel_axis.menu)
        self.arrange([first, fields.folds(sections)], [self.degrade_button])
        self.follow(self.result, suits=lambda layer: layer is not self.reference.value)
        others = [each for each in self.reference.choices if each is not self.result.value]
        if others:
            self.reference.value = others[0]
        self.named = {
            "factor": self.factor,
            "channel_axis": self.channel_axis.menu,
        } | self.blur.named

    def degrade(self) -> Steps[Outcome]:
        """Apply the forward model to the reference."""
        source, factor = Source.of(self.reference.value), self.factor.value
        model = self.blur.settings(source, factor)
        settings = ResolveSettings(
            factor, channel_axis=self.channel_axis.value, nodata=source.nodata, **model
        )
        return self._degrade(source, settings, self.noise.value)

    def _degrade(self, source: Source, settings: ResolveSettings, noise: float) -> Steps[Outcome]:
        plan, shrink = simulated(source.data, settings, noise, 0), 1 / settings.factor
        place = source.place.finer(plan.tiling.layout.zooms(shrink))
        options = source.image("degraded", place, {"simulated": settings.as_dict()}, shrink)
        layer = yield from computed(plan, options, "image", settings.channel_axis, None)
        message = "Now super-resolve the degraded layer, and choose that as the result."
        return Outcome(message, [layer], lambda added: setattr(self.coarse, "value", added[0]))

    def work(self) -> Steps[Outcome]:
        result, reference = (
            Source.of(self.result.value).bands(),
            Source.of(self.reference.value).bands(),
        )
        if self.result.value is self.reference.value:
            raise ValueError("Result is the same layer as Reference; choose another for one.")
        if (result.kind == "labels") != (reference.kind == "labels"):
            raise ValueError("Compare two images or two labels layers, and not one of each.")
        coarse = None if self.coarse.value is False else _values(Source.of(self.coarse.value))
        labels = result.kind == "labels"
        arrays = _values(result), _values(reference), coarse
        return _scores(comparison(*arrays, self.channel_axis.value, None, labels))


def _values(source: Source) -> Any:
    return mapped(source.data, lambda block: with_nan(block, source.nodata), "f8")


def _scores(steps: Steps[dict[str, float]]) -> Steps[Outcome]:
    scores = yield from steps
    return Outcome(
        "\n".join(title.format(scores[k]) for k, title in _TITLES.items() if k in scores)
    )
