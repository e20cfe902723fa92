"""Compute a planned record, or the part of it that is in view."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._steps import Steps
from ..io.images.reading import open_images
from ..io.images.record import Image
from ..io.images.writing import Destination
from ..plugin.channels import to_layers
from ..plugin.image_layers import LayerData

_PREVIEW_SIDE = 480


def computed_record(record: Image, store: Path | None) -> Steps[Image]:
    """Return a record with its pixels in memory, or as the pyramid of a store."""
    record = replace(record, nodata=None, masked=False)
    if store is None:
        return record.with_data((yield from record.data.in_memory()))
    yield from Destination(store, overwrite=True).save(record)
    stored = open_images(store)[0]
    return replace(record, data=stored.data, levels=stored.levels)


def around(record: Image, centre: Sequence[float], split: bool = True) -> list[LayerData]:
    """Return the layers to look at of a square around a place in the world."""
    shape, origin = np.array(record.data.shape[-2:]), np.array([a.origin for a in record.axes[-2:]])
    middle = np.linalg.solve(record.plane_matrix(), centre - origin)
    first = np.clip(middle - _PREVIEW_SIDE / 2, 0, np.maximum(shape - _PREVIEW_SIDE, 0)).astype(int)
    square = (slice(at, at + _PREVIEW_SIDE) for at in first)
    data = record.data.on_demand()[*[slice(None)] * (len(record.axes) - 2), *square]
    moved = origin + record.plane_matrix() @ first
    plane = [replace(a, origin=at) for a, at in zip(record.axes[-2:], moved, strict=True)]
    axes = (*record.axes[:-2], *plane)
    part = replace(record, name=f"{record.name} preview", data=data, axes=axes, nodata=None)
    return [layer for layer in to_layers(part, split) if layer[1].get("visible", True)]
