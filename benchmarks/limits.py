"""The stated limits, each tried in a process that is stopped at 2 GB or two minutes."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
import zarr
from costs import photograph
from measure import COMMAND, in_process
from scipy.ndimage import gaussian_filter

from napari_subpixel import samples


def _claim(path, shape):
    """Write a store that holds no chunk, and so is all zeros."""
    zarr.create_array(path, shape=shape, chunks=(1024, 1024), dtype="uint16")


def at_the_limits(_):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tifffile.imwrite(folder / "small.tif", photograph(256, 256))
        tifffile.imwrite(folder / "large.tif", photograph(1024, 1024))
        tifffile.imwrite(folder / "row.tif", np.resize(photograph(512, 512), (1, 2**20)))
        tifffile.imwrite(folder / "movie.tif", np.tile(samples.molecules().data[:2], (1, 32, 32)))
        wide = np.kron(samples.molecules().data[:2] - 100.0, np.ones((1, 6, 6))) / 36
        wide = np.tile(gaussian_filter(wide, (0, 3, 3)), (1, 5, 5))
        tifffile.imwrite(
            folder / "wide.tif", np.uint16(np.random.default_rng(0).poisson(wide + 10))
        )
        _claim(folder / "vast.zarr", (2**22, 2**22))
        _claim(folder / "absurd.zarr", (2**25, 2**25))
        yield "subpixel", "seconds", "peak MB", "outcome"
        for line in (
            "resolve large.tif a.zarr --factor 8",
            "resolve small.tif b.tif --factor 8 --prior l0",
            "resolve large.tif c.tif --psf-sigma 32",
            "resolve small.tif d.tif --psf-sigma 32 --factor 8",
            "resolve row.tif e.tif",
            "localize movie.tif f.csv --pixel-size 100",
            "localize wide.tif g.csv --pixel-size 100 --psf-sigma 8",
            "resolve small.tif h.tif --factor 9",
            "resolve vast.zarr i.zarr",
            "resolve absurd.zarr j.zarr",
        ):
            command, source, out, *flags = line.split()
            arguments = (*COMMAND, command, folder / source, folder / out, *flags)
            used = in_process(*arguments, most_seconds=120, most_megabytes=2000)
            refusal = used.output.rpartition("\n")[2].replace(f"{folder}/", "")
            outcome = "done" if not used.status else refusal if used.status > 0 else "**stopped**"
            yield f"`{line}`", f"{used.seconds:.1f}", f"{used.megabytes:.0f}", outcome


TABLES = [at_the_limits]
