"""Call a movie's kernels on a blank frame, in two halves that take about as long to compile."""

from functools import cache

import numpy as np

from .._kernels.smoothing import smoothed
from .._steps import finish
from .camera import VALID, hot_pixels, to_photons
from .fitting import stages
from .fitting.background import SPACING, background_at
from .fitting.cel0 import solve_on_grid
from .fitting.fit import SPLIT, Brightness, uncertainties
from .fitting.moves import gather
from .fitting.quality import cutouts, qualities
from .fitting.search import dictionary_of
from .psf.model import gaussian_model

_SHAPE = (8, 8)


def _blank_frame() -> stages.Frame:
    image, state = np.ones(_SHAPE, np.float32), np.full(_SHAPE, VALID, np.int8)
    return stages.frame_of(image, state, background_at(image.copy(), SPACING), gaussian_model(1))


@cache
def rehearse_search() -> None:
    """Prepare a frame, find spots on the grid, judge them, and follow them through frames."""
    # The other half's process would wait for pandas in vain.
    import pandas as pd

    from ..tables.linking import link

    frame, spots = _blank_frame(), np.empty((0, SPLIT + 1))
    canvas, image = frame.canvas, frame.image
    to_photons(image.copy(), (0.0, 1.0, np.inf, np.nan), image, frame.state)
    hot_pixels(smoothed(image, 1), 1.0)
    dictionary = dictionary_of(gaussian_model(1), 4, canvas)
    solve_on_grid(canvas, frame.background, dictionary, 4.0, (1, 1, 1))
    stages.with_missed(canvas, dictionary, 4.0, spots)
    uncertainties(canvas, spots, Brightness())
    qualities(canvas, spots, image, 1.0)
    cutouts(canvas, spots, image, image)
    finish(link(pd.DataFrame({"frame": [0, 1], "y": 0.0, "x": 0.0}), 1.0, 0))


def rehearse_refinement() -> None:
    """Fit spots off the grid."""
    frame, spots = _blank_frame(), np.empty((0, SPLIT + 1))
    stages.start(frame, frame.image, frame.image, 0.0)
    stages.seed(frame, spots, 0.0)
    gather(frame.canvas, spots, 1.0)
    stages.refine(frame, spots, spots, np.array([stages.STAY]), 0.0, 4.0, 1.0, Brightness())
