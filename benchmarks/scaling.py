"""Time and peak memory at one and ten times the size. All data is simulated."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import tifffile
from costs import photograph
from measure import COMMAND, seconds, succeeded
from rasterio.windows import Window

import napari_subpixel as sp
from napari_subpixel import samples


def _scene(path, count):
    """Write a GeoTIFF of two bands, each of so many blocks of 1024 × 2048."""
    block = np.uint16(40 * photograph(1024, 2048).clip(0))
    shape = {"height": 1024 * count, "width": 2048, "count": 2, "dtype": "uint16"}
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 0, 6e5, 0, -10, 5e6)}
    with rasterio.open(path, "w", tiled=True, **shape, **place) as file:
        for n in range(count):
            file.write(np.stack([block, block[::-1]]), window=Window(0, 1024 * n, 2048, 1024))
    return f"2 × {1024 * count} × 2048"


def _movie(path, count):
    """Write so many times 200 frames of 256 × 256, with molecules in one corner."""
    frames = np.random.default_rng(0).normal(160, 11, (200, 256, 256)).astype(np.uint16)
    frames[:, :32, :32] = samples.molecules().data[:, :32, :32]
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for n in range(len(frames) * count):
            file.write(frames[n % len(frames)], contiguous=True)
    return f"{len(frames) * count} × 256 × 256"


def files(_):
    yield "command", "input", "seconds", "peak MB", "busy cores", "time ratio", "memory ratio"
    for write, command, ending, *flags in [
        (_scene, "resolve", ".zarr"),
        (_scene, "resolve", ".tif"),
        (_movie, "localize", ".csv", "--pixel-size=100"),
    ]:
        runs = []
        for count in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                source, out = Path(folder, "in.tif"), Path(folder, f"out{ending}")
                size = write(source, count)
                runs.append(used := succeeded(*COMMAND, command, source, out, *flags))
            figures = f"{used.seconds:.1f}", f"{used.megabytes:.0f}", f"{used.cores:.1f}"
            ratios = (f"{a / b:.2f}" for a, b in zip(used[:2], runs[0][:2], strict=True))
            yield f"{command} to {ending}", size, *figures, *ratios


def frame_area(_):
    """The sample movie, side by side with itself, with the camera and PSF given."""
    movie, known = samples.molecules().data[:4], {"psf_sigma": 1.2, "gain": 2, "offset": 100}
    yield "side of 4 frames", "molecules", "seconds", "µs a pixel"
    for times in (8, 16, 32):
        locate = partial(sp.localize, big := np.tile(movie, (1, times, times)), **known)
        found, (time,) = locate(), seconds(locate, runs=2)
        yield big.shape[1], f"{len(found):,}", f"{time:.2f}", f"{1e6 * time / big.size:.2f}"


def drifting(frames, per_frame, side, seed=0):
    """Return molecules on 100 nm pixels that last two frames and drift by 150 nm, and the drift."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, frames)
    sites = rng.uniform(2, side - 2, (side * side // 4, 2))
    drift = np.column_stack([1.2 * t, 0.9 * np.sin(2.5 * t) ** 2])
    chosen = rng.integers(len(sites), size=(frames // 2, per_frame)).repeat(2, 0).ravel()
    frame = np.arange(frames).repeat(per_frame)
    y, x = rng.normal(sites[chosen] + drift[frame], 0.12).T
    table = pd.DataFrame({"frame": frame, "y": y, "x": x, "photons": 900.0, "uncertainty": 0.12})
    table.attrs["pixel_size"] = 100.0
    return table, drift


def tables(_):
    """Memory is the most that a step allocates, beyond the table that it is given."""
    steps = {
        "correct_drift": sp.correct_drift,
        "merge_localizations": sp.merge_localizations,
        "render_localizations": sp.render_localizations,
    }
    both = [drifting(frames, 100, 256)[0] for frames in (5_000, 50_000)]
    yield "step", "seconds for 500,000", "for 5,000,000", "MB for 500,000", "for 5,000,000"
    for name, step in steps.items():
        times, peaks = seconds(*(partial(step, table) for table in both), runs=2), []
        for table in both:
            tracemalloc.start()
            step(table)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        yield name, *(f"{time:.2f}" for time in times), *(f"{peak:.0f}" for peak in peaks)


def drift_left(_):
    left = []
    for seed in range(5):
        table, drift = drifting(4000, 30, 64, seed)
        left.append(100 * np.sqrt((sp.estimate_drift(table) - drift).var(0).sum()))
    yield "4,000 frames of 30 molecules, five seeds", "least", "most"
    yield "RMS drift left, nm", f"{min(left):.1f}", f"{max(left):.1f}"


def viewer(_):
    """This needs a display. A step includes drawing the canvas."""
    import napari

    from napari_subpixel.plugin.point_layers import imported

    yield "points", "seconds to add", "to step to the next frame"
    for frames in (1_000, 10_000):
        window, table = napari.Viewer(), drifting(frames, 100, 256)[0]

        def add(window=window, table=table):
            window.add_layer(napari.layers.Layer.create(*imported(table, "points")))

        def step(window=window):
            window.dims.set_current_step(0, window.dims.current_step[0] + 1)
            window.screenshot(flash=False)

        yield f"{len(table):,}", f"{seconds(add, runs=1)[0]:.2f}", f"{seconds(step)[0]:.3f}"
        window.close()


TABLES = [files, frame_area, tables, drift_left, viewer]
