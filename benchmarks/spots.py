"""Simulated diffraction spots with the faults of real movies, beside DAOSTORM and Picasso."""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from measure import seconds
from peers import by_picasso, scores_of
from scipy import ndimage
from sdt.loc import daostorm_3d
from threadpoolctl import threadpool_limits

import napari_subpixel as sp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import simulate

Y, X = np.indices((48, 48))


def cases():
    rng, film = np.random.default_rng(1), simulate.real_movie
    yield "5,000 photons", *film(rng, 5000)
    yield "20,000 photons", *film(rng, 20_000, count=3)
    yield "400 nm either side of focus", *film(rng, 3000, depth=400)
    bead = simulate.diffraction([(22.3, 25.6)], [1e5], [0], (48, 48))
    movie, truth = film(rng, 2000, background=30 + bead)
    beads = pd.DataFrame({"frame": range(len(movie)), "y": 22.3, "x": 25.6})
    yield "a fiducial bead", movie, pd.concat([truth, beads])
    cell = ndimage.gaussian_filter(1.0 * (np.hypot(Y - 22, (X - 25) * 1.3) < 17), 1.2)
    yield "a cell's edge", *film(rng, 2000, background=20 + 40 * cell)
    movie, truth = film(rng, 12_000)
    yield "some spots saturated", movie.clip(0, 4095), truth
    movie, truth = film(rng, 2000)
    yield "a column of zeros", movie * (X > 0), truth


def on_disk(movie, folders):
    """Picasso takes no plain array."""
    stored = np.memmap(folders.out / "movie.raw", movie.dtype, "w+", shape=movie.shape)
    stored[...] = movie
    return stored


def daostorm(movie, threshold, **options):
    options = {"radius": 1.1, "model": "2d", "threshold": threshold} | options
    tables = [daostorm_3d.locate((frame - 100.0).clip(1) / 2, **options) for frame in movie]
    return pd.concat([table.assign(frame=n) for n, table in enumerate(tables)])


def faults(folders):
    """Peers are told the camera, and get the threshold that scores best. We are told nothing."""
    yield "Jaccard at 100 nm", "ours", "DAOSTORM", "Picasso", "our error over uncertainty"
    for name, movie, truth in cases():
        stored, table = on_disk(movie.clip(101), folders), sp.localize(movie)
        runs = [
            [table],
            [daostorm(movie, level) for level in (30, 60, 150, 400)],
            [by_picasso(stored, level) for level in (1000, 2500, 6000, 15_000)],
        ]
        scores = [max(scores_of(each, truth, len(movie))[0] for each in run) for run in runs]
        found, true = simulate.matched(table, truth)
        errors = (found[["y", "x"]] - true[["y", "x"]]) / found[["uncertainty"]].to_numpy()
        yield name, *(f"{each:.2f}" for each in scores), f"{np.sqrt((errors**2).mean(None)):.2f}"


def _on_cores(cores):
    """Each thread has an affinity of its own, and new ones inherit it."""
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)


def sparse_speed(folders):
    """Picasso leaves a core free, so both are also held to one. That needs Linux."""
    movie = simulate.movie(np.random.default_rng(0), 500, 200, (512, 512), sigma=1.1)[0]
    stored, cores = on_disk(movie, folders), sorted(os.sched_getaffinity(0))
    runs = (partial(by_picasso, gradient=2000), sp.localize)
    for run in runs:
        run(stored[:20])
    yield "500 frames of 512 × 512", "Picasso's seconds", "ours", "times its speed"
    for some in (cores[:1], cores):
        _on_cores(some)
        # BLAS counted the cores when it was loaded, and its spare threads would spin on this one.
        with threadpool_limits(len(some)):
            theirs, ours = seconds(*(partial(run, stored) for run in runs), runs=2)
        yield f"on {len(some)} core(s)", f"{theirs:.1f}", f"{ours:.1f}", f"{theirs / ours:.1f}"


TABLES = [faults, sparse_speed]
