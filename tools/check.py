"""Lint, type-check and test the project on a machine that has only Python and pip.

It makes `.venv`, installs the project into it and, on Debian and Ubuntu, adds Xvfb and the
system libraries that Qt lacks. Arguments go to pytest.
"""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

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


def main() -> None:
    if shutil.which("apt-get"):
        install_system_packages()
    screen = display()
    # Tests start Python many times, and each start would otherwise compile every import anew.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    run(PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[test]")
    run(PYTHON, "-m", "ruff", "check", ".")
    run(PYTHON, "-m", "ruff", "format", "--check", ".")
    run(PYTHON, "-m", "mypy")
    run(*screen, PYTHON, "-m", "pytest", "--quiet", "--numprocesses=2", *sys.argv[1:])


if __name__ == "__main__":
    main()
