"""Small helpers for estimates that need no more than a sample."""

import numpy as np


def subsample(values: np.ndarray, about: int) -> np.ndarray:
    """Return evenly spaced values along the first axis, about so many of them or up to twice that.

    The step is odd, so that it does not fall in with rows whose length is a power of two.
    """
    return values[:: (len(values) // about) | 1]
