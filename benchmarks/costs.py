"""What our own features cost, as ratios within one run."""

import os
from functools import partial

import numpy as np
import psutil
from measure import seconds, succeeded
from skimage import data

import napari_subpixel as sp
from napari_subpixel._steps import finish
from napari_subpixel.jobs.preview import Previewer, quick_side
from napari_subpixel.jobs.resolve import ResolveJob
from napari_subpixel.restoration.settings import ResolveSettings


def photograph(rows, columns):
    """Return scikit-image's camera, mirrored to this size, with simulated blur and noise."""
    blurred = sp.simulate_acquisition(data.camera(), 1)
    image = np.pad(blurred, [(0, rows), (0, columns)], "symmetric")[:rows, :columns]
    return np.random.default_rng(0).normal(image, 3).astype(np.float32)


def choosing_the_weight(_):
    yield "time with the weight chosen, over that with it given", "tv", "l0"
    for side in (64, 128, 256, 512):
        ratios = []
        for prior in ("tv", "l0"):
            solve = partial(sp.super_resolve_with_report, photograph(side, side), prior=prior)
            given = partial(solve, weight=solve().weights[0])
            ratios.append(
                np.divide(*seconds(solve, given, runs=7 if prior == "tv" else 1 + (side < 512)))
            )
        yield f"{side} × {side}, ×2", *(f"{ratio:.2f}" for ratio in ratios)


_ON_CORES = """
import sys, psutil
psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:{cores}])
sys.path.insert(0, {folder!r})
import numpy as np, costs, napari_subpixel as sp, napari_subpixel.samples as samples
stack = np.stack([costs.photograph(512, 512)] * 8)
movie = np.tile(samples.molecules().data, (2, 1, 1))
print(*costs.seconds(lambda: sp.super_resolve(stack), lambda: sp.localize(movie), runs=4))
"""


def second_core(_):
    if not hasattr(psutil.Process, "cpu_affinity"):
        raise SystemExit("This system cannot hold a process to one core.")
    scripts = [_ON_CORES.format(cores=n, folder=os.path.dirname(__file__)) for n in (1, 2)]
    one, two = (np.array(succeeded("-c", each).output.split()[-2:], float) for each in scripts)
    yield "job", "seconds on one core", "on two", "ratio"
    jobs = ("TV, 8 planes of 512 × 512, ×2", "localize, 400 frames of 64 × 64")
    for job, a, b in zip(jobs, one, two, strict=True):
        yield job, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}"


def preview(_):
    """The widget's largest window, in an image of 2048 × 2048."""
    image = photograph(2048, 2048)
    yield "seconds for a preview at ×2", "side", "the first", "after a move of the slider"
    for prior in ("tikhonov", "tv", "weighted_tv", "l0"):
        job = ResolveJob(image, ResolveSettings(prior=prior))

        side = quick_side(job.settings)

        def solve(previewer=None, job=job, window=(slice(100, 100 + side),) * 2):
            return finish((previewer or Previewer(job)).solve(window, 1.2))

        yield prior, side, *(f"{t:.3f}" for t in seconds(solve, partial(solve, Previewer(job))))


def awkward_sizes(_):
    """The number of iterations is fixed, since it depends on what a crop holds."""
    solve = partial(sp.super_resolve, tol=0, max_num_iter=35)
    yield "side, at ×2", "its neighbour", "ratio of their times"
    for odd, even in [(127, 128), (251, 256), (282, 288), (372, 384), (423, 432), (509, 512)]:
        jobs = (partial(solve, photograph(n, n)) for n in (odd, even))
        yield odd, even, f"{np.divide(*seconds(*jobs, runs=7)):.2f}"


TABLES = [choosing_the_weight, second_core, preview, awkward_sizes]
