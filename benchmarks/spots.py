"""Simulated diffraction spots with the faults of real movies, beside DAOSTORM and Picasso."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peers import by_picasso, scores_of
from scipy import ndimage
from sdt.loc import daostorm_3d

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


def sparse_speed(folders):
    """Picasso leaves a core free, so the processor's time is the fair measure."""
    movie = simulate.movie(np.random.default_rng(0), 500, 200, (512, 512), sigma=1.1)[0]
    stored, spent = on_disk(movie, folders), []
    yield (
        "500 frames of 512 × 512",
        "rows",
        "seconds",
        "processor's seconds",
        "times Picasso's speed",
    )
    for name, run in {"Picasso": lambda m: by_picasso(m, 2000), "ours": sp.localize}.items():
        run(stored[:20])
        start, busy = time.perf_counter(), time.process_time()
        rows = len(run(stored))
        spent.append(time.process_time() - busy)
        times = f"{time.perf_counter() - start:.1f}", f"{spent[-1]:.1f}"
        yield name, f"{rows:,}", *times, f"{spent[0] / spent[-1]:.1f}"


TABLES = [faults, sparse_speed]
