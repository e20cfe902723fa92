import os

import numpy as np
import tifffile
from test_package import python

from napari_subpixel import samples

HALVES = """
import os
from pathlib import Path
import numpy as np
from napari_subpixel._kernels.smoothing import smoothed
from napari_subpixel.localization.camera import to_photons

def first():
    smoothed(np.ones((4, 4)), 1)

def second():
    image = np.ones((4, 4), "f4")
    to_photons(image, (0.0, 1.0, 9.0, 0.0), image, np.ones((4, 4), "i1"))
    Path(f"called by {os.getpid()}").touch()
"""
SHARING = """
import gc, halves
from napari_subpixel._kernels import compiling
from napari_subpixel._steps import finish
compiling.CPU_COUNT = 2
finish(compiling.side_by_side(halves.first, halves.second))
halves.second()
print(len(halves.to_photons.stats.cache_misses), gc.isenabled(), compiling.is_compiling())
"""
REHEARSED = """
import sys, numpy, napari_subpixel as sp
from napari_subpixel.localization import rehearsal

def compiled():
    modules = [m for name, m in sys.modules.items() if name.startswith("napari_subpixel.")]
    kernels = [vars(k).get("_for_python", k) for m in modules for k in vars(m).values()
               if hasattr(k, "py_func")]
    return {(k.__name__, str(each)) for k in kernels for each in getattr(k, "signatures", ())}

rehearsal.rehearse_search(), rehearsal.rehearse_refinement()
before = compiled()
sp.localize(numpy.load("movie.npy"))
print(len(before) > 10, sorted(compiled() - before))
"""


def test_a_second_process_compiles_its_half_only_when_there_is_something_to_compile(tmp_path):
    (tmp_path / "halves.py").write_text(HALVES)
    places = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    for callers in (2, 3):
        assert python(SHARING, cwd=tmp_path, env=places) == "0 True False"
        assert len(list(tmp_path.glob("called by *"))) == callers


def test_the_rehearsals_compile_what_a_movie_needs(tmp_path):
    np.save(tmp_path / "movie.npy", samples.blinking_movie(20))
    assert python(REHEARSED, cwd=tmp_path) == "True []"


def test_sharpening_a_small_tiff_loads_no_library_of_other_work(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", samples.nuclei().data[:64, :64])
    script = (
        "import sys; from napari_subpixel.cli.main import main;"
        "status = main(['sharpen', 'in.tif', 'out.tif']);"
        "print(status, {'zarr', 'rasterio', 'pandas', 'h5py', 'dask.array'} & set(sys.modules))"
    )
    assert python(script, cwd=tmp_path).splitlines()[-1] == "0 set()"
