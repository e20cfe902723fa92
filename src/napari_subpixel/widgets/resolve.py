"""The Super-resolve widget: it plans a run from its form, and shows the result."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from .._steps import Steps
from ..chunks.arrays import Window
from ..estimation.settings import SharpenSettings
from ..io.images.maps.clouds import without_clouds
from ..io.images.series import Series
from ..jobs.finer import factor_for
from ..jobs.fuse import FuseJob
from ..jobs.pansharpen import NO_UNCERTAINTY, PansharpenJob
from ..jobs.plan import Plan, Subject, plan_sharpening
from ..jobs.preview import Previewer, quick_side
from ..jobs.resolve import ResolveJob
from ..jobs.sharpen import SharpenJob
from ..plugin.image_layers import COMPOSITE, MADE, PRODUCT, SIBLINGS, STRETCH
from ..restoration.settings import ResolveSettings
from . import fields
from .curtain import Curtain
from .fusing import fused, fused_preview
from .panel import Outcome
from .pansharpen import Pansharpening
from .plots import Plot
from .repeat import repeat_inputs
from .resolve_form import ResolveForm
from .resolving import previewed, resolved, together, with_uncertainty
from .saving import Saver
from .sources import Source, current_index
from .warming import warm_up

_PREVIEW_PLANES = 24


class ResolvePanel(ResolveForm):
    """Pick a layer and press Run."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.curtain = Curtain(self.viewer)
        self.native_parent_changed.connect(lambda parent: None if parent else self.curtain.hang([]))
        self.size_note, self.plot = fields.note(), Plot()
        self.preview_button = self.button("Preview", self.preview, "Solve only what is in view")
        self._previewers: dict[Any, Previewer] = {}
        self.saver = Saver(self)
        self.repeat = repeat_inputs(self, self.recipe)
        self.arrange(
            [self.first, fields.folds(self.sections | {"Repeat": self.repeat}), self.size_note],
            [self.preview_button],
            [self.saver.button, self.curtain.group, self.plot],
        )
        self.follow(self.layer, [self.plot, self.curtain.plot])
        self.viewer.layers.events.removed.connect(self._drop_previewers)
        self._show_by_look()
        for inputs in (self.first, *self.sections.values()):
            inputs.changed.connect(self._describe)
        self.smoothing.changed.connect(self._slid)
        self._describe()
        warm_up("sharpen")

    def _drop_previewers(self, event: Any) -> None:
        """They hold their layers' pixels."""
        if not fields.only_shows(event.value):
            self._previewers = {}

    def _plan(self, source: Source, scale: float) -> Plan:
        subject = source.subject(self._axis(source))
        if self.clouds.value and self._has_clouds() and subject.record:
            subject = Subject.of_record(without_clouds(subject.record))
        return plan_sharpening(subject, self._request(source, scale))

    def _job(self, source: Source, scale: float) -> ResolveJob:
        """Return the job of a layer that is not pansharpened."""
        settings = self._settings(source, scale)
        if isinstance(settings, ResolveSettings):
            return ResolveJob(source.data, settings, self._guide(), source.classes)
        job = self._plan(source, scale).job
        assert isinstance(job, SharpenJob)
        return job

    def _with_factor(self, source: Source) -> ResolveSettings | SharpenSettings:
        """Return the settings with the factor that the wanted pixel size comes to."""
        settings = self._settings(source, self._scale())
        if isinstance(settings, ResolveSettings) or self.target.number is None:
            return settings
        record = source.subject(self._axis(source)).record
        return replace(settings, factor=factor_for(record, self.target.number, settings.pixel_size))

    def _guided(self) -> Pansharpening | None:
        """Return the pansharpening that the inputs ask for, if they do."""
        source = Source.of(self._layers()[0])
        if self.look.value != "auto":
            return None
        plan = self._plan(source, self._scale())
        if not isinstance(plan.job, PansharpenJob) or plan.record is None:
            return None
        guided = Pansharpening.of(
            plan.job, plan.record, source, self._axis(source), self._folder(source)
        )
        return replace(guided, warnings=plan.warnings)

    def _fuse_job(self) -> FuseJob | None:
        """Return the fusion that the inputs ask for, if they do."""
        if (fusing := self._fusing()) is None:
            return None
        asked = self._asked(Source.of(self._layers()[0]), self._scale())
        asked = replace(asked, channel_axis=None, z_axis=None, nodata=self.nodata.number)
        return FuseJob(Series.of(self._dates()), asked, **fusing)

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
        self.clouds.visible = self._has_clouds()
        is_fusing = self.look.value == "auto" and bool(self.frames.value)
        self.reference.visible = is_fusing and self.frames.value == "one"
        self.neighbours.visible = is_fusing and self.frames.value == "window"
        self.target.enabled = self.sharp.enabled = self.uncertainty.enabled = not is_fusing
        if is_fusing:
            self.factor.enabled = True
            self.size_note.value = "For dates in layers of their own, select those layers."
            return
        try:
            source, guided = Source.of(self._layers()[0]), self._guided()
            has_target = self.look.value == "auto" and self.target.number is not None
            self.factor.enabled = guided is None and not has_target
            size, store = (
                (guided.size, guided.store)
                if guided
                else self._store(source, self._with_factor(source))
            )
        except (ValueError, TypeError):
            self.size_note.value = ""
            return
        axis, size = self._axis(source), size * len(self._layers())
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

    def work(self) -> Steps[Outcome]:
        if fusion := self._fuse_job():
            source = Source.of(self._layers()[0])
            folder, key = self._folder(source), (fusion.asked, self._fusing())
            steps = fused(fusion, lambda size, word: source.store(size, folder, word, key))
            return together([steps], partial(self._show_fused, self._layers()))
        if guided := self._guided():
            if self.uncertainty.value:
                raise ValueError(NO_UNCERTAINTY.format(option="the uncertainty layer"))
            return together([guided.run()], partial(self._compare, self._layers()))
        layers, runs, run = self._layers(), [], uuid4().hex
        draw = self._draw if self.plots.value and self.look.value != "auto" else None
        for source in map(Source.of, layers):
            settings = self._with_factor(source)
            names = ("", " residual", " contradiction")
            stores = [self._store(source, settings, name)[1] for name in names]
            job = self._job(source, self._scale())
            steps = resolved(source, job, stores, self.residual.value, draw, run)
            if self.uncertainty.value and isinstance(job, SharpenJob):
                store = self._store(source, settings, " uncertainty")[1]
                steps = with_uncertainty(steps, source, job, store)
            runs.append(steps)
        return together(runs, partial(self._compare, layers))

    def _offer(self, results: list[list[Any]]) -> None:
        """Offer to save a run's images, without their composites and maps of uncertainty."""
        made = [(each, each.metadata.get(MADE, {})) for added in results for each in added]
        kept = [
            e
            for e, how in made
            if "settings" in how and how.get("job") not in ("uncertainty", "counts")
        ]
        self.saver.offer([each for each in kept if not fields.only_shows(each)], self.layer.value)

    def _show_fused(self, sources: list[Any], results: list[list[Any]]) -> None:
        """Hang the curtain, with one stretch on both sides, if one layer came of one."""
        if len(sources) == sum(each.visible for each in results[0]) == 1:
            fine = results[0][-1]
            if fine.rgb == sources[0].rgb:
                for name in ("contrast_limits", "gamma", "colormap"):
                    setattr(fine, name, getattr(sources[0], name))
            self._compare(sources, results)
        else:
            self._offer(results)

    def _compare(self, sources: list[Any], results: list[list[Any]]) -> None:
        self._offer(results)
        listed, pairs = list(self.viewer.layers), []
        for source, added in zip(sources, results, strict=True):
            if source not in listed:
                continue
            *others, after = [each for each in added if each.visible]
            above = listed[listed.index(source) + 1]
            is_drawn = STRETCH in source.metadata and above.metadata.keys() & {COMPOSITE, PRODUCT}
            drawn = above if is_drawn and above not in added else source
            if others:
                # The run has drawn the source anew, with the bands that changed.
                drawn.visible = False
            pairs.append((others[0] if others else drawn, after))
        self.curtain.hang(pairs)

    def preview(self) -> Steps[Outcome]:
        """Solve the middle of what is in view."""
        if fusion := self._fuse_job():
            return fused_preview(fusion, self.viewer.scene.camera.center[-2:])
        if guided := self._guided():
            return guided.preview(self.viewer.scene.camera.center[-2:])
        known, self._previewers, runs = self._previewers, {}, list[Steps[Outcome]]()
        for layer in self._layers():
            plain = self._settings(source := Source.of(layer), 1.0)
            key = (
                id(source.data),
                plain,
                self.target.number,
                self.depth.value,
                tuple(layer.scale),
                id(self.guide.value),
                self.model.value,
            )
            self._previewers[key] = previewer = known.get(key) or Previewer(self._job(source, 1.0))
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
