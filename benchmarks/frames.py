"""`fuse` beside shift-and-add with Richardson-Lucy, and beside `sharpen` of every frame."""

import numpy as np
import tifffile
from measure import bicubic, psnr, seconds
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_subpixel as sp

INNER = np.s_[12:-12, 12:-12]


def dates_of(truth, cloudy=(), seed=1):
    """Eight simulated dates at half the resolution, each with its own shift, light and noise."""
    rng, dates = np.random.default_rng(seed), []
    for date in range(8):
        scene = truth
        if date:
            scene = ndimage.shift(truth, rng.uniform(-3, 3, 2), mode="reflect")
            scene = scene * rng.uniform(0.85, 1.15) + rng.uniform(0, 0.03)
        if date in cloudy:
            cloud = np.clip(
                200 * ndimage.gaussian_filter(rng.normal(size=truth.shape), 12) - 2, 0, 1
            )
            scene = scene * (1 - cloud) + 1.3 * cloud
        blurred = ndimage.gaussian_filter(scene, 0.8)
        binned = blurred.reshape(len(truth) // 2, 2, -1, 2).mean((1, 3))
        dates.append(binned + rng.normal(0, 0.01, binned.shape))
    return np.array(dates, np.float32)


def shift_and_add(frames, factor, reference):
    """Return the mean and the median of the enlarged frames, in register and under one light."""
    first, moved = frames[reference], []
    for frame in frames:
        shift = phase_cross_correlation(first, frame, upsample_factor=50)[0]
        spreads = [np.median(np.abs(each - np.median(each))) for each in (first, frame)]
        frame = (frame - np.median(frame)) * spreads[0] / spreads[1] + np.median(first)
        moved.append(ndimage.shift(bicubic(frame, factor), factor * shift, mode="reflect"))
    return np.mean(moved, 0), np.median(moved, 0)


def tuned_peer(frames, factor, reference, score):
    """Return the best score over both averages, five blurs and forty iteration counts."""
    best = -np.inf
    for image in shift_and_add(frames, factor, reference):
        image = np.maximum(image, 1e-4 * image.max())
        for sigma in factor * np.array([0.3, 0.4, 0.5, 0.6, 0.8]):
            result = image.copy()
            for _ in range(40):
                ratio = image / ndimage.gaussian_filter(result, sigma)
                result *= ndimage.gaussian_filter(ratio, sigma)
                best = max(best, score(result))
    return best


def detail(image, truth):
    """The truth's detail that an image explains, in dB."""
    ours, theirs = ((a - ndimage.gaussian_filter(a, 8))[INNER].ravel() for a in (image, truth))
    return -10 * np.log10(1 - np.corrcoef(ours, theirs)[0, 1] ** 2)


def band(folders, scene, number):
    bands = tifffile.imread(folders.data / f"satellite/{scene}/10m.tif")
    plane = np.moveaxis(bands, np.argmin(bands.shape), 0)[number].astype(float)
    return plane / np.percentile(plane, 99.9)


def accuracy(folders):
    yield "dB", "bicubic, one frame", "`sharpen`, one frame", "shift-and-add, tuned RL", "`fuse`"
    for scene, number in (("malmo", 0), ("sharkbay", 3)):
        truth = band(folders, scene, number)[-320:, -320:]
        for sky, cloudy in (("clear", ()), ("three cloudy", (1, 4, 5))):
            dates = dates_of(truth, cloudy)

            def score(image, truth=truth):
                return psnr(image[INNER], truth[INNER])

            scores = [score(bicubic(dates[0], 2)), score(sp.sharpen(dates[0]))]
            scores += [tuned_peer(dates, 2, 0, score), score(sp.fuse(dates, reference=0))]
            yield f"{scene}, eight simulated dates, {sky}", *(f"{s:.1f}" for s in scores)
    dates, truth = (
        tifffile.imread(folders.data / f"frames/proba_{part}.tif").astype(float)
        for part in ("dates", "truth")
    )
    report = sp.fuse_with_report(dates, 3)
    first = dates[report.reference]
    shift = phase_cross_correlation(
        bicubic(first, 3), truth, upsample_factor=10, normalization=None
    )[0]
    truth = ndimage.shift(truth, shift, mode="reflect")
    scores = [detail(bicubic(first, 3), truth), detail(sp.sharpen(first, 3), truth)]
    scores.append(tuned_peer(dates, 3, report.reference, lambda image: detail(image, truth)))
    yield "PROBA-V, nine real dates", *(f"{s:.1f}" for s in [*scores, detail(report.image, truth)])


def speed(folders):
    yield "eight frames, ×2", "`fuse`, seconds", "`sharpen` of the eight, seconds", "ratio"
    for side in (256, 512, 1024):
        truth = np.pad(band(folders, "malmo", 3), (0, 2 * side), "symmetric")[
            : 2 * side, : 2 * side
        ]
        dates = dates_of(truth)
        ours, theirs = seconds(lambda d=dates: sp.fuse(d), lambda d=dates: sp.sharpen(d), runs=2)
        yield f"{side}²", f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"


TABLES = [accuracy, speed]
