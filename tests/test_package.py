import ast
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import napari_subpixel as sp

SOURCE = Path(sp.__file__).parent
#: A module may import from its own part, and from those on lower rungs.
RUNGS = [
    "__main__",
    "cli",
    "widgets",
    "plugin",
    "samples",
    "api",
    "jobs",
    "io",
    "fusion",
    "estimation",
    "restoration",
    "localization",
    "segmentation tables",
    "chunks",
    "optics",
    "detector",
    "_checks _kernels _statistics _steps",
]
RUNG = {part: len(RUNGS) - n for n, parts in enumerate(RUNGS) for part in parts.split()}
ONLY_IN = dict.fromkeys(("napari", "magicgui", "qtpy"), "widgets") | {
    "zarr": "chunks",
    "tifffile": "io",
    "rasterio": "io",
}


def imports(path):
    package = ".".join(path.relative_to(SOURCE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        part = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, inner = [*name.split("."), ""][:2]
            needed = inner if top == "napari_subpixel" else ONLY_IN.get(top)
            assert RUNG.get(needed, 0) <= RUNG[part], f"{path} imports {name}"


def python(script, **options):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_is_light():
    loaded = "print(sorted({'napari', 'qtpy', 'numba'} & set(sys.modules)))"
    assert python(f"import sys, napari_subpixel; {loaded}") == "[]"
    assert python(f"import sys; from napari_subpixel import *; {loaded}") == "['numba']"


def test_no_submodule_hides_a_public_name():
    assert not set(sp.__all__) & {path.stem for path in SOURCE.iterdir()}


def test_it_works_where_no_cache_can_be_written(tmp_path):
    """Files stand where the caches' folders would go, which stops even the root user."""
    copy = shutil.copytree(
        SOURCE, tmp_path / SOURCE.name, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(copy / "__pycache__")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    script = (
        "import pandas, napari_subpixel as sp; table = pandas.DataFrame(dict(frame=[0], y=1, x=1));"
        "print(sp.__file__, sp.render_localizations(table, pixel_size=100).sum().round())"
    )
    assert python(script, cwd=tmp_path, env=os.environ | places) == f"{copy / '__init__.py'} 1.0"
