"""The forward model on whole stacks: simulated acquisitions, residuals and their size."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._steps import Steps, at_once
from ..chunks.arrays import float_type
from ..chunks.tiled import Tiled
from ..chunks.tiling import Layout, Tiling, layout_of
from ..chunks.workers import collect
from ..detector.missing import filled, with_nan
from ..optics.acquisition import Acquisition
from ..restoration.settings import ResolveSettings
from .resolve import check_widths

_FINE_SIDE = 2048


def observed(
    fine: Any, settings: ResolveSettings, data: Any = None, acquisitions: Sequence[Acquisition] = ()
) -> Tiled:
    """Plan Ax, or with `data` the residual b − Ax. Rows and columns left over are dropped.

    Each channel's A is that of the settings, unless it is given.
    """
    factor, layout = settings.factor, layout_of("image", fine, settings.channel_axis)
    check_widths(settings, layout)
    layout = Layout(layout.scaled(1 / factor), layout.channel_axis)
    if not all(layout.shape):
        raise ValueError(f"image is smaller than one pixel at factor {factor}; lower the factor.")
    acquisitions = acquisitions or [
        settings.acquisition(channel) for channel in range(layout.channels)
    ]
    halo = max(math.ceil(max(each.taps.shape) / 2 / factor) for each in acquisitions)
    sources = [(fine, factor)] + ([(data, 1)] if data is not None else [])
    work = [partial(at_once, _observe, each, settings.nodata) for each in acquisitions]
    tiling = Tiling.around(layout, _FINE_SIDE // factor, halo)
    return Tiled(tiling, sources, work, 1, float_type(fine))


def _observe(
    acquisition: Acquisition, nodata: float | None, fine: np.ndarray, data: np.ndarray | None = None
) -> np.ndarray:
    plane, factor = with_nan(fine[0], nodata if data is None else None), acquisition.factor
    coarse = acquisition.apply(filled(plane))
    coarse[np.isnan(plane).reshape(len(coarse), factor, -1, factor).any((1, 3))] = np.nan
    return coarse[None] if data is None else with_nan(data, nodata) - coarse


def simulated(fine: Any, settings: ResolveSettings, noise: float, seed: int) -> Tiled:
    """Plan Ax plus Gaussian noise."""
    clean = observed(fine, settings)
    return replace(clean, afterwards=partial(_noisy, noise, seed)) if noise else clean


def _noisy(noise: float, seed: int, position: tuple[int, ...], block: np.ndarray) -> np.ndarray:
    return block + noise * np.random.default_rng([seed, *position]).standard_normal(block.shape)


def norm(tiled: Tiled) -> Steps[float]:
    """Return the Euclidean norm of a planned result, leaving out missing pixels."""
    sums = yield from collect(len(tiled.tiling), lambda n: (_squares, tiled.task(n)))
    return math.sqrt(sum(sums))


def _squares(function: Any, blocks: tuple[np.ndarray, ...]) -> Steps[float]:
    return float(np.nansum((yield from function(*blocks)) ** 2))
