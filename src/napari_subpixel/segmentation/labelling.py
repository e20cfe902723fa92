"""Four ways to label planes of shape (channel, y, x), with NaN where missing. 0 is no label.

Each is fitted once on a sample, so that all tiles and time points agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import filters, measure, morphology, segmentation

from .._steps import Steps
from ..detector.missing import filled
from .settings import SegmentSettings

_SAMPLE = 100_000
#: A neck this much narrower than an object's radius divides it in two.
_NECK = 0.05


@dataclass(frozen=True)
class Labeller:
    """`live` marks the channels that are not blank; a pixel missing in one has no label."""

    settings: SegmentSettings
    live: np.ndarray
    threshold: float = 0.0
    #: For k-means: each live channel's spread, and the classes' centres in units of it.
    spreads: np.ndarray | None = None
    centres: np.ndarray | None = None

    @classmethod
    def fitted(
        cls, windows: Sequence[np.ndarray], channels: int, settings: SegmentSettings
    ) -> "Labeller":
        """Fit on sample windows."""
        values = np.concatenate(
            [w.reshape(channels, -1) for w in windows] or [np.zeros((channels, 0))], 1
        )
        live = np.isfinite(values).any(1)
        values = values[live][:, np.isfinite(values[live]).all(0)]
        if not values.size:
            return cls(
                settings,
                np.ones(channels, bool),
                np.inf,
                np.ones(channels),
                np.zeros((1, channels)),
            )
        if settings.method != "kmeans":
            sign = -1 if settings.dark_objects else 1
            return cls(settings, live, float(filters.threshold_otsu(sign * values.mean(0))))
        from sklearn.cluster import KMeans

        rng = np.random.default_rng(settings.seed)
        sample = values[:, rng.permutation(values.shape[1])[:_SAMPLE]].T
        spreads = np.where(np.ptp(sample, axis=0) > 0, sample.std(0), 1)
        count = min(settings.n_classes, len(np.unique(sample, axis=0)))
        centres = (
            KMeans(count, n_init=3, random_state=settings.seed)
            .fit(sample / spreads)
            .cluster_centers_
        )
        # Threads add in any order; rounding keeps the centres the same from run to run.
        return cls(settings, live, 0.0, spreads, centres[np.argsort(centres.sum(1))].round(8))

    def __call__(self, planes: np.ndarray) -> Steps[np.ndarray]:
        """Return one plane of labels."""
        planes, method = planes[self.live], self.settings.method
        valid = np.isfinite(planes).all(0)
        grey = planes.mean(0) * (-1 if self.settings.dark_objects else 1)
        yield 0.0
        if method == "threshold":
            labels = grey > self.threshold
        elif method == "kmeans":
            labels = self._classes(planes)
        elif method == "regions":
            labels = _regions(planes, valid)
        else:
            labels = yield from _cells(filled(grey), valid, self.threshold, self.settings)
        return (labels * valid)[None]

    def _classes(self, planes: np.ndarray) -> np.ndarray:
        assert self.centres is not None
        assert self.spreads is not None
        labels, nearest = np.zeros(planes.shape[1:], np.uint8), np.full(planes.shape[1:], np.inf)
        for number, centre in enumerate(self.centres, 1):
            distance = centre @ centre - 2 * np.einsum("c,cyx->yx", centre / self.spreads, planes)
            labels[distance < nearest] = number
            nearest = np.fmin(nearest, distance)
        return labels


def _regions(planes: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Label each connected area that has one value in every channel."""
    codes = np.zeros(valid.shape, np.int64)
    for plane in planes:
        values, places = np.unique(plane, return_inverse=True)
        codes = np.unique(codes * len(values) + places, return_inverse=True)[1]
    return measure.label((codes + 1) * valid, connectivity=1)


def _cells(
    grey: np.ndarray, valid: np.ndarray, threshold: float, settings: SegmentSettings
) -> Steps[np.ndarray]:
    """Grow sure objects and sure background up to the edges, and divide objects at their necks."""
    min_size, scale = settings.min_size, settings.magnified
    smooth = ndimage.gaussian_filter(grey, max(0.7 * scale, 1))
    bright = (smooth > threshold) & valid
    if not bright.any() or bright.all():
        return np.zeros(grey.shape, np.int32)
    ground = np.median(smooth[~bright])
    # Dim cells may lie wholly under Otsu's threshold, which the bright ones raise.
    spread = 1.48 * np.median(np.abs(smooth[~bright] - ground))
    low = min(ground + max((threshold - ground) / 2, 4 * spread), threshold)
    faint = smooth > low
    cores = bright | ndimage.binary_erosion(faint, iterations=3 * scale)
    mask = segmentation.watershed(filters.sobel(smooth), np.where(cores, 2, ~faint)) == 2
    yield 0.4
    mask = morphology.remove_small_holes(
        ndimage.binary_opening(np.pad(mask, scale, "edge"), iterations=scale)[
            (slice(scale, -scale),) * 2
        ],
        max_size=4 * min_size * scale**2,
    )
    mask = morphology.remove_small_objects(mask & valid, max_size=min_size - 1)
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), scale) * mask
    yield 0.6
    peaks = morphology.local_maxima(morphology.reconstruction(depth * (1 - _NECK), depth)) & mask
    yield 0.8
    return segmentation.watershed(-depth, measure.label(peaks), mask=mask)
