"""Everything that defines a segmentation, checked once."""

from dataclasses import dataclass

from .. import _checks

METHODS = ("threshold", "cells", "kmeans", "regions")


@dataclass(frozen=True)
class SegmentSettings:
    """The arguments of `segment`, which documents them, other than the image."""

    method: str = "threshold"
    n_classes: int = 5
    min_size: int = 16
    dark_objects: bool = False
    channel_axis: int | None = None
    nodata: float | None = None
    seed: int = 0
    #: How many times the image has been magnified, which the windows of `cells` follow.
    magnified: int = 1

    def __post_init__(self) -> None:
        check = _checks.Fields(self)
        check("method", _checks.choice, options=METHODS)
        check("n_classes", _checks.whole, least=2, most=255)
        check("min_size", _checks.whole, least=1)
        check("dark_objects", _checks.flag)
        check("seed", _checks.whole, least=0, most=2**32 - 1)
        check.optional("channel_axis", _checks.whole)
        check.optional("nodata", _checks.nodata)
