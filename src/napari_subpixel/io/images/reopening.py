"""Open the images of files in such a way that a cluster's workers can open them too."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...chunks.arrays import read
from ...chunks.sharing import Reopenable
from .record import Image
from .writing import stamp


def reopenable(opening: Callable[[], list[Image]], paths: Sequence[Path]) -> list[Image]:
    """Return the images that `opening` gives. It must be picklable, and name whole paths."""
    images = opening()
    seen = partial(_unchanged, {path: stamp(path)[:2] for path in paths})
    return [
        replace(
            image,
            data=Reopenable(
                tuple(image.data.shape),
                image.data.dtype,
                partial(read, image.data),
                partial(_pixels, opening, number),
                seen,
            ),
        )
        for number, image in enumerate(images)
    ]


def _pixels(opening: Callable[[], list[Image]], number: int) -> Any:
    return opening()[number].data


def _unchanged(sizes: dict[Path, list[int]]) -> bool:
    """Times are left out, since file servers round them differently."""
    return all(path.exists() and stamp(path)[:2] == size for path, size in sizes.items())
