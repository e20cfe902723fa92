"""Localisation in three dimensions on simulated movies, beside DAOSTORM's z fit."""

import time

import numpy as np
import pandas as pd
from sdt.loc import daostorm_3d, z_fit
from spots import simulate

import napari_subpixel as sp

LENS, DEPTHS = 1.6, np.arange(-600, 601, 40)
BEADS = [(14.2, 15.7), (16.6, 47.1), (47.9, 17.3), (48.4, 49.5)]


def in_photons(frames):
    return (frames - 100.0).clip(1) / 2


def peers_calibration(stack):
    """Its own way: the two widths of each bead in each plane, against z in µm."""
    rows = [
        daostorm_3d.locate(plane, 1.5, "3d", plane.max() / 3).nlargest(4, "mass").assign(z=z / 1000)
        for plane, z in zip(in_photons(stack), DEPTHS, strict=True)
        if abs(z) <= 500
    ]
    return z_fit.Parameters.calibrate(pd.concat(rows))


def by_peer(movie, parameters, threshold):
    table = daostorm_3d.batch(list(in_photons(movie)), 1.5, "z", threshold, z_params=parameters)
    return table.assign(z=1000 * table["z"])


def scored(run, movie, truth):
    start = time.perf_counter()
    table = run(movie)
    spent = time.perf_counter() - start
    found, true = simulate.matched(table.dropna(subset=["y", "x", "z"]), truth, 1.5)
    error = found["z"] - true["z"]
    spread = 1.4826 * np.median(np.abs(error - error.median()))
    return len(found) / (len(table) + len(truth) - len(found)), spread, spent


def wide_movie(rng, count, frames, side=256, half=20):
    """Return what `real_movie` does for larger frames, with each spot drawn in its own patch."""
    rows = count * frames
    truth = pd.DataFrame(rng.uniform(2, side - 3, (rows, 2)), columns=["y", "x"])
    truth["frame"], truth["z"] = np.arange(rows) // count, rng.uniform(-450, 450, rows)
    truth["photons"] = 3000 * rng.lognormal(0, 0.4, rows)
    light = np.full((frames, side + 2 * half, side + 2 * half), 30.0)
    for y, x, frame, z, photons in truth.itertuples(index=False):
        patch = light[frame, int(y) :, int(x) :][: 2 * half, : 2 * half]
        place = (half + y % 1, half + x % 1)
        patch += simulate.diffraction([place], [photons], [z], patch.shape, LENS)
    return simulate.recorded(rng, light[:, half:-half, half:-half]), truth


def movies(rng):
    for count, frames in ((2, 1000), (10, 400)):
        yield f"{count} in 48 × 48", *simulate.real_movie(rng, 3000, count, frames, 450, 30, LENS)
    for count, frames in ((57, 200), (284, 100)):
        yield f"{count} in 256 × 256", *wide_movie(rng, count, frames)


def astigmatism(_):
    """The peer is told the camera, and gets the threshold that scores best."""
    rng = np.random.default_rng(0)
    light = [simulate.diffraction(BEADS, [4e4] * 4, [z] * 4, (64, 64), LENS) for z in DEPTHS]
    stack = simulate.recorded(rng, np.add(light, 20))
    ours, theirs = sp.calibrate_beads(stack, 40), peers_calibration(stack)
    yield "ours (DAOSTORM's)", "Jaccard at 150 nm", "error in z, nm", "times its speed"
    for name, movie, truth in movies(rng):
        tried = 20 if movie.shape[-1] < 100 else 2
        some = (movie[:tried], truth[truth["frame"] < tried])
        peers = [lambda m, t=t: by_peer(m, theirs, t) for t in (20, 35, 60, 100)]
        peer = max(peers, key=lambda each: scored(each, *some)[0])
        sp.localize(some[0], calibration=ours)
        a, b = (scored(r, movie, truth) for r in (lambda m: sp.localize(m, calibration=ours), peer))
        yield name, f"{a[0]:.2f} ({b[0]:.2f})", f"{a[1]:.0f} ({b[1]:.0f})", f"{b[2] / a[2]:.1f}"


TABLES = [astigmatism]
