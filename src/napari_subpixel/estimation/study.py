"""Work out one channel's model from sample windows, check it, and say what it is."""

from dataclasses import dataclass, replace

import numpy as np

from .._steps import Steps, stage
from ..chunks.sampling import SampleBlock
from ..restoration.planes import Restorer, valid_pixels
from ..restoration.settings import MAX_WEIGHT
from .channel import Choice, choose_model, unmeasured
from .depth import study_depth
from .finding import Finding, Known
from .measurement import measure_channel
from .self_check import Check, self_check, unmagnified

#: On 50 real and simulated images whose model fits, the residual reached 1.3 times the noise.
_MOST_MISFIT = 2.0
#: A result has been sharpened if some ring of it has this many times the image's contrast.
_SHARPENED = 1.15


@dataclass(frozen=True)
class Sample:
    """What is read of a channel to study it. NaN marks missing pixels."""

    #: Of one shape: (1, y, x), or (2, y, x) with the next frame or plane of a stack.
    windows: list[np.ndarray]
    #: Only of a stack that is deconvolved in depth.
    block: SampleBlock | None = None


def study_channel(
    restorer: Restorer, read: Sample, dtype: np.dtype, known: Known
) -> Steps[Finding]:
    """Study a sample whose pixels were read as `dtype`."""
    yield 0.0
    sample = [window for window in read.windows if np.isfinite(window[0]).any()]
    if not sample:
        return Finding({"prior": "hessian", "psf_sigma": 0.0}, "blank, left as it is")
    next_frames = [window[1] for window in sample if len(window) > 1]
    measured = measure_channel([window[0] for window in sample], next_frames, dtype)
    if measured.spectrum is None:
        return unmeasured(measured, known)
    choice = choose_model(measured, known)
    windows = [window[:1] for window in sample]
    if read.block is not None:
        return (yield from study_depth(restorer, choice, windows, read.block))
    if not choice.spectrum.detail:
        return Finding(choice.model(), "nothing stands out from the noise, so it is only smoothed")
    check = yield from _checked(restorer, choice, windows)
    if check and check.misfit > _MOST_MISFIT and choice.known.blur is None:
        choice = choice.milder()
        check = yield from stage(_checked(restorer, choice, windows), 1, 1)
    return _described(choice, check)


def _checked(restorer: Restorer, choice: Choice, windows: list[np.ndarray]) -> Steps[Check | None]:
    trial = unmagnified(replace(restorer, settings=replace(restorer.settings, **choice.model())))
    windows = valid_pixels(trial, windows)
    trial = replace(trial, calibrations=(yield from stage(trial.calibrate(windows), 0, 0)))
    return (
        yield from self_check(trial, windows, choice.spectrum.resolution, choice.noise.measured)
    )


def _described(choice: Choice, check: Check | None) -> Finding:
    """Return the model as the self-check leaves it, with its resolution and any warning."""
    model, warnings = choice.model(), choice.blur.warnings
    # A prior draws finer lines than the data holds. They repeat, and still resolve nothing more.
    resolution = choice.spectrum.resolution
    description = choice.description()
    if check:
        model["weight"] = min(model["weight"] * check.weight_ratio, MAX_WEIGHT)
        resolution = max(resolution, check.finest_period or 0)
        if check.finest_period and choice.prior != "weighted_tv":
            model["resolution"] = check.finest_period
        if check.finest_period and check.amplification < _SHARPENED:
            description = f"too dim to sharpen, so it was only denoised; {description}"
        if check.misfit > _MOST_MISFIT:
            warnings += (
                f"the model does not fit: it leaves {check.misfit:.1f} times the noise "
                "unexplained, so the result may ring; if you gave the blur, leave it out or "
                "check it",
            )
    text = f"resolves {choice.known.length(resolution)}; {description}"
    return Finding(model, text, warnings, resolution)
