"""Lint, type-check and test the project on a machine that has only Python and pip.

It makes `.venv`, installs the project into it and, on Debian and Ubuntu, adds Xvfb and the
system libraries that Qt lacks. Two options test in an environment of their own, without linting:
`--lowest` with the lowest versions that pyproject.toml allows, and `--python PROGRAM` with another
Python. Other arguments go to pytest.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
START = "import napari_subpixel as sp; from napari_subpixel import samples; "
MOLECULES = START + "sp.localize(samples.blinking_movie(20))"
IMAGES = START + "sp.fuse(samples.burst().data[:4, :48, :48])"

DEBIAN_PACKAGES = [
    "fonts-dejavu-core",
    "libdbus-1-3",
    "libegl1",
    "libfontconfig1",
    "libgl1",
    "libgl1-mesa-dri",
    "libglx-mesa0",
    "libxcb-cursor0",
    "libxcb-icccm4",
    "libxcb-image0",
    "libxcb-keysyms1",
    "libxcb-render-util0",
    "libxcb-shape0",
    "libxcb-xinerama0",
    "libxkbcommon-x11-0",
    "xauth",
    "xvfb",
]


def run(*command: str | Path) -> None:
    """Show a command and run it; stop with its exit status if it fails."""
    print("+", *command, flush=True)
    if status := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(status)


def is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True, text=True).stdout == "installed"


def install_system_packages() -> None:
    if not shutil.which("apt-get"):
        return
    if missing := [package for package in DEBIAN_PACKAGES if not is_installed(package)]:
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        if os.geteuid() != 0:
            apt.insert(0, "sudo")
        run(*apt, "update")
        run(*apt, "install", "--no-install-recommends", *missing)


def display() -> list[str]:
    """What to put before a command so that napari finds a screen with OpenGL."""
    if shutil.which("xvfb-run"):
        return ["xvfb-run", "--auto-servernum"]
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        sys.exit("The widget tests need a display: install Xvfb with your package manager.")
    return []


def floors() -> list[str]:
    """Return the product's requirements, each held to the lowest version that it allows."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = list(project["dependencies"])
    for extra, requirements in project["optional-dependencies"].items():
        wanted += [] if extra in ("all", "test", "benchmarks") else requirements
    return [each.replace(">=", "==", 1) for each in wanted]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--lowest", action="store_true")
    parser.add_argument("--python", metavar="PROGRAM")
    options, for_pytest = parser.parse_known_args()
    # Tests start Python many times, and each start would otherwise compile every import anew.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # Two processes share the tests, and the idle threads of BLAS would spin beside them.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    kinds = [Path(options.python).name] if options.python else []
    kinds += ["lowest"] if options.lowest else []
    environment = ROOT / "build" / "-".join(kinds) if kinds else ROOT / ".venv"
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        run(options.python or sys.executable, "-m", "venv", environment)
    wanted = [".[test]", *(floors() if options.lowest else ())]
    with ThreadPoolExecutor() as beside:
        system = beside.submit(install_system_packages)
        run(python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", *wanted)
        system.result()
        # Each of the tests' processes would otherwise compile the same kernels.
        molecules = beside.submit(run, python, "-c", MOLECULES)
        if not kinds:
            run(python, "-m", "ruff", "check", ".")
            run(python, "-m", "ruff", "format", "--check", ".")
            run(python, "-m", "mypy")
        run(python, "-c", IMAGES)
        molecules.result()
    sharing = ("--numprocesses=2", "--dist=worksteal")
    run(*display(), python, "-m", "pytest", "--quiet", *sharing, *for_pytest)


if __name__ == "__main__":
    main()
