"""Our time and accuracy beside other tools', in one run. Acquisitions are simulated."""

import time
from functools import partial

import numpy as np
import pandas as pd
import pylops
import pyproximal
import tifffile
from measure import axis_operators, bicubic, differences, grey, match, seconds
from picasso.io import load_locs
from picasso.localize import localize as picasso_localize
from scipy.sparse.linalg import LinearOperator, cg
from sdt.io import load as sdt_load
from sdt.loc import daostorm_3d

import napari_subpixel as sp
from napari_subpixel import samples

#: Cascarano et al.'s acquisition of the butterfly, whose fine grid is 428 × 600.
FACTOR, MODEL = 4, {"sampling": "lanczos2", "psf_sigma": 0.25}
_L0_SOLVERS = {
    "lines (the default)": {},
    "lines, 8 iterations": {"max_num_iter": 8},
    "admm": {"solver": "admm"},
}


class Butterfly:
    """The data, and the operator A as sparse matrices."""

    def __init__(self, folders):
        truth = grey(folders.data / "scenes/butterfly.jpg")
        self.shape = truth.shape
        self.seen = sp.simulate_acquisition(truth, FACTOR, noise_sigma=0.01, **MODEL)
        self.rows, self.columns = axis_operators(self.shape, FACTOR, **MODEL)

    def forward(self, x):
        return self.rows @ x.reshape(self.shape) @ self.columns.T

    def adjoint(self, y):
        return self.rows.T @ y.reshape(self.seen.shape) @ self.columns

    def misfit(self, x):
        return np.square(self.forward(x.astype(float)) - self.seen).sum() / 2

    def ours(self, **options):
        return sp.super_resolve(self.seen.astype("f4"), FACTOR, data_range=1, **MODEL, **options)


def total_variation(folders):
    """PyProximal's primal-dual solver, with tuned steps, runs until it has our energy."""
    case, weight, balance = Butterfly(folders), 1e-3, 8.0
    size, ours = np.prod(case.shape), partial(case.ours, weight=weight)

    def energy(x):
        x = x.reshape(case.shape).astype(float)
        return case.misfit(x) + weight * np.hypot(*differences(x)).sum()

    camera = pylops.FunctionOperator(
        lambda x: case.forward(x).ravel(), lambda y: case.adjoint(y).ravel(), case.seen.size, size
    )
    operator = pylops.VStack([balance * camera, pylops.Gradient(case.shape, kind="forward")])
    fit = pyproximal.L2(b=balance * case.seen.ravel(), sigma=balance**-2)
    terms = pyproximal.VStack([fit, pyproximal.L21(2, weight)], nn=[case.seen.size, 2 * size])
    solve = partial(
        pyproximal.optimization.primaldual.PrimalDual,
        *(pyproximal.Box(), terms, operator),
        **{"tau": 10, "mu": 0.95 / 120, "returny": True},
    )
    goal, least = energy(ours()), energy(ours(tol=0, max_num_iter=1000))
    start = bicubic(case.seen, FACTOR).ravel()
    x, dual, count = start, None, 0
    while energy(x) > goal:
        (x, dual), count = solve(x0=x, y0=dual, niter=5), count + 5
    theirs, mine = seconds(partial(solve, x0=start, niter=count), ours, runs=3)
    yield "TV", "above the least energy", "seconds", "times PyProximal's speed"
    yield f"PyProximal, {count} iterations", f"{energy(x) / least - 1:.2%}", f"{theirs:.2f}", 1
    yield "ours", f"{goal / least - 1:.2%}", f"{mine:.3f}", f"{theirs / mine:.0f}"


def _divergence(field):
    """Dᵀ, for a field that ends in zeros."""
    return sum(np.roll(part, 1, axis) - part for axis, part in enumerate(field))


def _hard_thresholding(case, weight, isotropic):
    """Cascarano et al.'s ADMM with conjugate gradients, scaled as in their code.

    It returns x and its jumps t. The penalty is k (1 + 1e-4)ᵏ, and each solve starts from the last.
    """
    gain, size = FACTOR**2, np.prod(case.shape)
    x = data = gain * case.adjoint(case.seen)
    multiplier = np.zeros((2, *case.shape))
    for k in range(1, 1001):
        penalty = k * (1 + 1e-4) ** k
        point = differences(x) + multiplier
        squares = np.square(point).sum(0) if isotropic else np.square(point)
        jumps = point * (squares > 2 * gain * weight / penalty)

        def normal(v, penalty=penalty):
            smoothing = _divergence(differences(v.reshape(case.shape)))
            return (gain * case.adjoint(case.forward(v)) + penalty * smoothing).ravel()

        right = data + penalty * _divergence(jumps - multiplier)
        previous, matrix = x, LinearOperator((size, size), normal, dtype=float)
        x = cg(matrix, right.ravel(), x.ravel(), rtol=1e-6)[0].reshape(case.shape)
        multiplier += differences(x) - jumps
        if np.linalg.norm(x - previous) < 1e-3 * np.linalg.norm(previous):
            break
    return x, jumps


def l0_gradient(folders):
    """The baseline's x is not flat, so its jumps are counted in t, which favours it."""
    case, weight = Butterfly(folders), 0.01 / FACTOR**2
    yield "ℓ0", "energy", "seconds", "times the baseline's speed"
    for kind, isotropic in [("anisotropic", False), ("isotropic", True)]:

        def energy(x, jumps, isotropic=isotropic):
            count = (jumps != 0).any(0).sum() if isotropic else (jumps != 0).sum()
            return f"{case.misfit(x) + weight * count:.2f}"

        start = time.perf_counter()
        found = _hard_thresholding(case, weight, isotropic)
        theirs = time.perf_counter() - start
        yield f"{kind}: conjugate gradients", energy(*found), f"{theirs:.1f}", 1
        for name, options in _L0_SOLVERS.items():
            ours = partial(case.ours, prior="l0", weight=weight, isotropic=isotropic, **options)
            x, (mine,) = ours(), seconds(ours, runs=3)
            speed = f"{mine:.2f}", f"{theirs / mine:.0f}"
            yield f"{kind}: ours, {name}", energy(x, differences(x)), *speed


def _daostorm(movie, threshold):
    options = {"radius": 1.13, "model": "2dfixed", "threshold": threshold}
    tables = [daostorm_3d.locate(frame - 100.0, **options) for frame in movie]
    return pd.concat([table.assign(frame=n) for n, table in enumerate(tables)])


def by_picasso(movie, gradient):
    frames, height, width = movie.shape
    return picasso_localize(
        movie,
        camera_info={"Baseline": 100, "Sensitivity": 1, "Gain": 1, "Pixelsize": 100},
        identification_parameters={"Min. Net Gradient": gradient, "Box Size": 5},
        fitting_method="gaussmle",
        movie_info=[{"Frames": frames, "Height": height, "Width": width}],
    )[0]


def scores_of(table, truth, frames):
    """Return the Jaccard index within one pixel, and the RMSE in pixels."""
    table = table.dropna(subset=["y", "x"])
    hits, union, squares = sum(
        match(*(each.loc[each["frame"] == n, ["y", "x"]] for each in (table, truth)), 1)
        for n in range(frames)
    )
    return hits / union, np.sqrt(squares / max(hits, 1))


def localization(folders):
    """Peers are told the camera, and get the threshold that scores best. We are told nothing."""
    peers = {
        "DAOSTORM": (_daostorm, (25, 50, 100)),
        "Picasso": (by_picasso, (250, 500, 1000, 2000)),
    }
    yield "simulated movie", "Jaccard at 100 nm", "RMSE, nm", "ms a frame", "times DAOSTORM's speed"
    for name in ("tubules", "uniform"):
        frames = tifffile.imread(folders.data / f"molecules/{name}.tif")[:100]
        movie = np.memmap(folders.out / "movie.raw", frames.dtype, "w+", shape=frames.shape)
        movie[...] = frames  # Picasso takes no plain array.
        known = pd.read_csv(folders.data / f"molecules/{name}_truth.csv")
        truth = pd.DataFrame({a: known[f"{a} [nm]"] / 100 - 0.5 for a in "yx"})
        truth["frame"] = known["frame"] - 1
        tools = {}
        for tool, (run, levels) in peers.items():
            best = max((scores_of(run(movie[:4], level), truth, 4), level) for level in levels)[1]
            tools[tool] = partial(run, movie, best)
        tools["ours"] = partial(sp.localize, frames)
        scores = [scores_of(run(), truth, len(movie)) for run in tools.values()]
        times = seconds(*tools.values(), runs=2) / len(movie)
        for tool, (jaccard, error), each in zip(tools, scores, times, strict=True):
            speed = f"{1000 * each:.1f}", f"{times[0] / each:.0f}"
            yield f"{name}: {tool}", f"{jaccard:.2f}", f"{100 * error:.0f}", *speed


def their_readers(folders):
    """Picasso and sdt-python read the tables that we write. sdt keeps ThunderSTORM's nm."""
    table = sp.localize(samples.molecules().data[:20], pixel_size=100)
    for ending in ("hdf5", "csv"):
        sp.write_localizations(table, folders.out / f"table.{ending}")
    positions = table[["y", "x"]].to_numpy()
    read = {
        "Picasso, .hdf5": (load_locs(str(folders.out / "table.hdf5"))[0], positions),
        "sdt-python, .csv": (sdt_load(folders.out / "table.csv"), 100 * (positions + 0.5)),
    }
    yield "reader", f"rows of {len(table):,}", "largest difference in position"
    for name, (theirs, expected) in read.items():
        yield (
            name,
            f"{len(theirs):,}",
            f"{np.abs(theirs[['y', 'x']] - expected).max(axis=None):.0e}",
        )


TABLES = [total_variation, l0_gradient, localization, their_readers]
