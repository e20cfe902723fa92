"""napari draws a float RGB layer's thumbnail as if white were 1, so it is drawn again."""

from functools import partial
from typing import Any

import numpy as np


def keep_thumbnail(layer: Any) -> None:
    """Have a float RGB layer's thumbnail follow its contrast limits."""
    if getattr(layer, "rgb", False) and np.dtype(layer.dtype).kind == "f":
        data = layer.data[-1] if layer.multiscale else layer.data
        every = slice(None, None, -(-max(data.shape[-3:-1]) // len(layer.thumbnail)))
        small = np.nan_to_num(np.asarray(data[(0,) * (data.ndim - 3) + (every, every)])[..., :3])
        layer.events.thumbnail.connect(partial(_draw, small))
        layer.events.thumbnail()


def _draw(small: np.ndarray, event: Any) -> None:
    layer = event.source
    low, high = layer.contrast_limits
    shares = np.clip((small - low) / (high - low), 0, 1)
    with layer.events.thumbnail.blocker():
        layer.thumbnail = np.dstack([shares, np.ones(shares.shape[:2])])
