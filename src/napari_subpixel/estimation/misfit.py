"""Try a settled model on a patch, and tell whether it leaves more than noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._kernels.smoothing import smoothed
from .._steps import Steps
from ..restoration.planes import Restorer

_SIDE = 64
#: On 50 real and simulated images whose model fits, the residual reached 1.3 times the noise.
_TOO_MUCH = 2.0


def misfit_warnings(restorer: Restorer, windows: Sequence[np.ndarray]) -> Steps[tuple[str, ...]]:
    """Return a warning if the residual of the busiest patch is well above the noise."""
    settings = restorer.settings
    if not (windows and settings.noise_sigma) or min(windows[0].shape[1:]) < 16:
        return ()
    patch = _busiest(windows)
    # The user's strength is a matter of taste, and no fault of the model.
    trial = restorer.scaled(1 / settings.weight_scale)
    fine, _ = yield from replace(trial, settings=replace(settings, max_num_iter=12))(patch)
    residual = patch[0] - restorer.acquisitions[0].apply(
        np.where(np.isnan(fine), np.nanmean(fine), fine)[0]
    )
    light = np.maximum(patch[0] - (settings.background or 0.0), 0)
    deviations = residual / np.sqrt(settings.noise_sigma**2 + settings.noise_gain * light)
    # Pixels near a gap, where the result is not known, are left out by its NaN.
    clear = ~np.isnan(smoothed(deviations, max(restorer.acquisitions[0].width, 1)))
    if clear.sum() < 100:
        return ()
    excess = float(np.sqrt(np.mean(np.square(deviations[clear]))))
    warning = (
        f"the model does not fit: it leaves {excess:.1f} times the noise unexplained, so the "
        "result may ring; if you gave the blur, leave it out or check it"
    )
    return (warning,) * (excess > _TOO_MUCH)


def _busiest(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Return the nearly complete patch whose neighbouring pixels differ most."""
    rows, columns = (range(0, max(n - _SIDE, 0) + 1, _SIDE) for n in windows[0].shape[1:])
    patches = [w[:, y : y + _SIDE, x : x + _SIDE] for w in windows for y in rows for x in columns]

    def activity(patch: np.ndarray) -> float:
        steps = np.abs(np.diff(patch))
        return float(np.nansum(steps) * np.isfinite(steps).mean() ** 8)

    return max(patches, key=activity)
