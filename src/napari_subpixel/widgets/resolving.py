"""The runs of the Super-resolve widget, which touch no widget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .._steps import Steps, stage
from ..chunks.arrays import Window
from ..jobs.preview import Previewer
from ..jobs.resolve import ResolveJob
from ..jobs.sharpen import SharpenJob
from ..jobs.simulate import norm, observed
from ..plugin.channels import composite
from ..plugin.image_layers import CHANNEL, MADE, SIBLINGS, STRETCH, LayerData, from_layer
from ..restoration.weights import whiteness_curve
from .panel import Outcome
from .sources import Source, computed


def together(
    runs: Sequence[Steps[Outcome]], then: Callable[..., None] | None = None
) -> Steps[Outcome]:
    """Do one run after another. `then` gets the new layers of each."""
    outcomes = []
    for number, run in enumerate(runs):
        outcomes.append((yield from stage(run, number / len(runs), (number + 1) / len(runs))))

    def finish(added: list[Any]) -> None:
        remaining = iter(added)
        parts = [[next(remaining) for _ in each.layers] for each in outcomes]
        for each, layers in zip(outcomes, parts, strict=True):
            if each.then:
                each.then(layers)
        if then:
            then(parts)

    lines = dict.fromkeys(line for each in outcomes for line in each.message.splitlines())
    layers = [layer for each in outcomes for layer in each.layers]
    rows = [row for each in outcomes for row in each.rows]
    return Outcome("\n".join(lines), layers, finish, outcomes[0].preview, rows)


def _coloured(source: Source, layer: LayerData) -> list[LayerData]:
    """Return a result's composite, if its source has one, with the same stretch."""
    data, options, _ = layer
    if not (stretch := source.options["metadata"].get(STRETCH)):
        return []
    image = replace(from_layer(*layer), nodata=None)
    options["metadata"][STRETCH], options["visible"] = stretch, False
    return [
        composite(
            replace(image, levels=tuple(data[1:])) if isinstance(data, list) else image, stretch
        )
    ]


def previewed(
    source: Source, previewer: Previewer, window: Window, scale: float, covers: bool
) -> Steps[Outcome]:
    fine, job = (yield from previewer.solve(window, scale)), previewer.job
    place = source.place.finer(job.layout.zooms(job.settings.factor), [s.start for s in window])
    layer = (fine, source.image("preview", place, {}), "image")
    lines = [f"Preview at {scale:.2g} times the weight."]
    lines += [job.summary(previewer.shown)]
    # The preview would add its light to the source's, so the first of several covers it.
    layer[1]["blending"] = "translucent" if covers else layer[1]["blending"]
    return Outcome("\n".join(lines), _coloured(source, layer) or [layer], preview=True)


def resolved(
    source: Source, job: ResolveJob, stores: list[Path | None], residuals: bool, draw: Any, run: str
) -> Steps[Outcome]:
    factor, axis = job.settings.factor, job.layout.channel_axis
    yield from stage(job.calibrate(), 0, 0.1)
    place, made = source.place.finer(job.layout.zooms(factor)), job.provenance()
    options = source.image(f"×{factor}", place, made, factor)
    layers = [
        (yield from stage(computed(job.tiled(), options, "image", axis, stores[0]), 0.1, 0.95))
    ]
    options["metadata"][MADE]["history"] = list(job.history)
    lines = ["Done.", job.summary()]
    if stores[0]:
        lines.append(f"Stored at {stores[0]}")
    result = layers[0][0][0] if layers[0][1].get("multiscale") else layers[0][0]
    checked = {"residual": result, "contradiction": job.guide}
    sizes = []
    for (name, fine), store in zip(checked.items(), stores[1:], strict=True):
        if fine is None or not (residuals or job.guide is not None):
            continue
        plan = observed(fine, job.settings, job.image, job.acquisitions())
        sizes.append((yield from stage(norm(plan), 0.95, 0.95)))
        if residuals:
            reach = 4 * sizes[-1] / math.sqrt(math.prod(plan.shape)) or 1.0
            look = {
                "rgb": bool(options.get("rgb")),
                "contrast_limits": (-reach, reach),
                "visible": False,
            }
            look |= source.derived(name, source.place, {})
            layers.append((yield from stage(computed(plan, look, "image", axis, store), 0.95, 1)))
    if len(sizes) == 2:
        lines.append(f"‖Ax − b‖ went from {sizes[1]:.3g} for the guide to {sizes[0]:.3g}.")
    if draw:
        first = job.restorers[0]
        windows = [first.solved(w)[0] for w in (yield from stage(job.sample(first), 1, 1))]
        steps = whiteness_curve(windows, first.acquisitions[0], job.settings, first.calibrations[0])
        draw = partial(draw, job, (yield from stage(steps, 1, 1)))
    if token := source.options["metadata"].get(SIBLINGS):
        channel = source.options["metadata"].get(CHANNEL)
        layers[0][1]["metadata"] |= {SIBLINGS: f"{token} {run}", CHANNEL: channel}
    rows = job.rows() if isinstance(job, SharpenJob) else []
    return Outcome("\n".join(lines), _coloured(source, layers[0]) + layers, draw, rows=rows)


def with_uncertainty(
    run: Steps[Outcome], source: Source, job: SharpenJob, store: Path | None
) -> Steps[Outcome]:
    """Finish a run, and add a hidden layer of how far noise moves each pixel of its result."""
    outcome = yield from stage(run, 0, 0.35)
    factor = job.settings.factor
    place = source.place.finer(job.layout.zooms(factor))
    look = {"rgb": bool(source.options.get("rgb")), "colormap": "magma", "visible": False}
    look |= source.derived("uncertainty", place, job.uncertainty_provenance(), factor)
    steps = computed(job.uncertainty(), look, "image", job.layout.channel_axis, store)
    layer = yield from stage(steps, 0.35, 1)
    return replace(outcome, layers=[*outcome.layers, layer])
