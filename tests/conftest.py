import gc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from skimage import data

from napari_subpixel.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_setup():
    """napari searches for garbage whenever a layer goes. Spare it all that earlier tests loaded."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def photo():
    """A real photograph, 144 pixels square, in the unit range."""
    image = data.camera()[80:224, 180:324] / 255
    image.setflags(write=False)
    return image


@pytest.fixture(scope="session")
def public_data():
    """Its scope makes it skip before a viewer opens, whose teardown would fail after a skip."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not beside the project")
    return folder


@pytest.fixture
def command(capsys):
    """Run the command line, check that it succeeds, and return what it printed."""

    def run(*arguments):
        status = main([str(each) for each in arguments])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def refusal(capsys):
    """Run the command line, check that it fails with one line, and return that."""

    def run(*arguments):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as end:
            status = end.code
        lines = [line for line in capsys.readouterr().err.splitlines() if line and "%|" not in line]
        assert status != 0
        assert len(lines) == 1, lines
        return lines[0]

    return run
