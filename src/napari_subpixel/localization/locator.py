"""What is known of one channel of a movie, applied to its frames."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._steps import Steps
from ..detector.missing import filled
from .camera import (
    SATURATED,
    UNKNOWN,
    VALID,
    Camera,
    evened,
    hot_pixels,
    read_noise_shift,
    to_photons,
)
from .fitting import frame as columns
from .fitting.fit import SPLIT
from .fitting.frame import FrameFit, Method
from .fitting.spots import PHOTONS, SHAPE, X, Y
from .fitting.static import static_pattern
from .settings import LocalizeSettings
from .whole_spots import whole_spots

Area = tuple[slice, ...]
#: The columns of the rows that a locator returns.
COLUMNS = (
    "frame",
    "y",
    "x",
    "photons",
    "background",
    "uncertainty",
    "sigma",
    "split",
    "chi_square",
    "shape",
    "shape_error",
)
#: Saturated pixels are a spot's if those around them have this share of their light.
_FLANK = 0.12


@dataclass(frozen=True, eq=False)
class Locator:
    """Counts are floats with NaN where missing. An area says where in the frame they lie."""

    settings: LocalizeSettings
    camera: Camera
    method: Method
    #: The (y, x) of pixels that are hot throughout the movie.
    hot: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    #: What is added to the place of the spot's table, to give a molecule's (y, x).
    centre: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def in_photons(self, counts: np.ndarray, area: Area) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return a gapless image in the fit's units, its pixels' state, and if any is invalid."""
        camera, counts = self.camera, np.array(counts, np.float32, order="C")
        image, state = np.empty_like(counts), np.empty(counts.shape, np.int8)
        invalid = to_photons(
            counts, (camera.zero, camera.slope, float(camera.saturation), camera.fill), image, state
        )
        if (even := evened(counts, self.settings, area)) is not counts:
            image += (even - counts) / np.float32(camera.slope)
        return filled(image) if invalid else image, state, bool(invalid)

    def scaled(self, counts: np.ndarray, area: Area) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return that image without its hot pixels, the state, and seeds for saturated spots."""
        image, state, invalid = self.in_photons(counts, area)
        places = self.hot - [part.start for part in area]
        places = places[((places >= 0) & (places < image.shape)).all(1)]
        y, x = np.vstack([places, hot_pixels(image, self.method.spot.narrowest)]).T
        if len(y):
            near = (
                np.clip(at[:, None] + step.ravel() - 1, 0, n - 1)
                for at, step, n in zip((y, x), np.indices((3, 3)), image.shape, strict=True)
            )
            image[y, x], state[y, x] = np.median(image[tuple(near)], 1), UNKNOWN
        return (
            image,
            state,
            _seeds(image, state, self.method.spot.sigma) if invalid else np.empty((0, 3)),
        )

    def static(self, frames: np.ndarray, area: Area) -> np.ndarray | None:
        """Return the static structure of the background in some frames, if it has any."""
        images = np.stack([self.scaled(frame, area)[0] for frame in frames])
        return static_pattern(images, self.method.spot.sigma, self._light_of)

    def _light_of(self, image: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        method = replace(self.method, threshold=1e30, refine=True, separate=False)
        clipped = image >= 0.98 * (self.camera.saturation - self.camera.zero) / self.camera.slope
        fit = FrameFit(image, np.where(clipped, SATURATED, VALID).astype(np.int8), method).run(
            seeds
        )
        return image - fit.residual - fit.background.level

    def fit(
        self, counts: np.ndarray, area: Area, static: np.ndarray | None = None
    ) -> tuple[FrameFit, np.ndarray]:
        """Return the fit of part of a frame, and its table."""
        image, state, seeds = self.scaled(counts, area)
        shift = read_noise_shift(self.camera, self.settings, area)
        fit = FrameFit(image, state, self.method, shift, static).run(seeds)
        return fit, fit.table()

    def __call__(
        self,
        frames: np.ndarray,
        static: np.ndarray | None,
        first: int,
        origin: Any,
        tiles: list[tuple[Area, Area]],
    ) -> Steps[np.ndarray]:
        """Return rows of `COLUMNS`.

        The frames are numbered from `first`, and cut from the whole ones at `origin`. Each tile
        is a window of them, and the core that it answers for.
        """
        rows = [np.empty((0, len(COLUMNS)))]
        for number, frame in enumerate(frames):
            for index, (window, core) in enumerate(tiles):
                area = tuple(
                    slice(w.start + o, w.stop + o) for w, o in zip(window, origin, strict=True)
                )
                table = self.fit(frame[window], area, None if static is None else static[window])[1]
                if not self.settings.overlapping:
                    table = whole_spots(table, self.method.spot.sigma)
                pixels = np.clip(
                    np.rint(table[:, [Y, X]] + [w.start for w in window]),
                    0,
                    np.array(frame.shape) - 1,
                )
                owned = (pixels >= [c.start for c in core]) & (pixels < [c.stop for c in core])
                rows.append(self._rows(table[owned.all(1)], first + number, area))
                yield (number + index / len(tiles)) / len(frames)
        return np.concatenate(rows)

    def _rows(self, table: np.ndarray, frame: int, area: Area) -> np.ndarray:
        camera, model = self.camera, self.method.spot
        variance = np.interp(table[:, SHAPE], np.arange(len(model.widths)), model.widths) ** 2
        # Whatever widening the fit did not allow is still in the residual.
        variance += np.clip(table[:, columns.WIDENING], -0.5 * variance, variance)
        level = table[:, columns.BACKGROUND] * camera.slope + camera.zero
        found = {
            "frame": np.full(len(table), frame),
            "y": table[:, Y] + area[0].start + self.centre[0],
            "x": table[:, X] + area[1].start + self.centre[1],
            "photons": table[:, PHOTONS] * camera.slope / camera.gain,
            "background": (level - camera.offset) / camera.gain,
            "uncertainty": table[:, columns.PLACE_ERROR],
            "sigma": np.sqrt(variance),
            "split": table[:, SPLIT],
            "chi_square": table[:, columns.CHI_SQUARE],
            "shape": table[:, SHAPE],
            "shape_error": table[:, columns.SHAPE_ERROR],
        }
        return np.column_stack([found[name] for name in COLUMNS])


def _seeds(image: np.ndarray, state: np.ndarray, sigma: float) -> np.ndarray:
    """Return (y, x, height) of each saturated spot. A patch with no flanks becomes unknown."""
    labels, count = ndimage.label(state == SATURATED, np.ones((3, 3)))
    seeds = []
    for number, box in enumerate(ndimage.find_objects(labels) if count else [], 1):
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
        patch = labels[box] == number
        rim, top = ndimage.binary_dilation(patch) & ~patch, image[box][patch].max()
        if not rim.any() or image[box][rim].mean() < _FLANK * top:
            state[box][patch], image[box][patch] = UNKNOWN, image[box].min()
            continue
        centre = np.argwhere(patch).mean(0) + [side.start for side in box]
        seeds.append([*centre, top * math.exp(min(patch.sum() / (2 * math.pi * sigma**2), 3.5))])
    return np.reshape(seeds, (-1, 3))
