"""What the commands share: pairing inputs with outputs, and the progress bar."""

import json
import re
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from .._steps import Steps
from ..chunks.arrays import mapped
from ..chunks.workers import active_client
from ..detector.missing import with_nan
from ..io.errors import reading
from ..io.images.reading import as_one_scene, distinct, one_of, open_files, open_images, stem
from ..io.images.record import Image, check_format
from ..io.images.reopening import reopenable
from ..io.images.writing import PICTURES
from ..io.remote import Place, Url

T = TypeVar("T")
_NAME = "{name}"
_LONGEST_NAME = 150
#: Names that Windows keeps for itself.
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.I)


def watched(steps: Steps[T], title: str) -> T:
    """Run with a progress bar, which appears after a second, and seldom moves in a log."""
    style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    interval = 0.1 if sys.stderr.isatty() else 5
    bar = tqdm(total=1, desc=title, bar_format=style, delay=1, mininterval=interval, miniters=0)
    with bar, closing(steps):
        try:
            while True:
                bar.update(min(max(next(steps), bar.n), 1) - bar.n)
        except StopIteration as end:
            bar.n = 1
            return end.value


def single(path: Place, channel_axis: int | None = None) -> Image:
    """Open a file that must hold one image."""
    images = one_of(open_images(path, channel_axis), path, None)
    if len(images) > 1:
        raise ValueError(f"{path} holds {len(images)} images; pass a file with one.")
    return images[0]


def values(image: Image) -> Any:
    """Return an image's pixels, with NaN for its nodata."""
    if image.nodata is None:
        return image.data
    return mapped(image.data, lambda block: with_nan(block, image.nodata), "f8")


def paired(
    inputs: Sequence[Place],
    out: Path,
    channel_axis: int | None,
    series: int | None,
    by_grid: bool = True,
) -> list[tuple[Image, Path]]:
    """Return each image and its output. Without {name} in that, several files are one stack."""

    def opened(path: Place) -> list[Image]:
        if active_client() is None or isinstance(path, Url):
            return open_images(path, channel_axis, by_grid)
        whole = path.absolute()
        return reopenable(partial(open_images, whole, channel_axis, by_grid), [whole])

    if _NAME in str(out):
        found = [(path, i) for path in distinct(inputs) for i in one_of(opened(path), path, series)]
        images, names = [image for _, image in found], _file_names(found)
        return [(i, Path(str(out).replace(_NAME, n))) for i, n in zip(images, names, strict=True)]
    if len(inputs) == 1:
        images = one_of(opened(inputs[0]), inputs[0], series)
    else:
        images = one_of(open_files(inputs, channel_axis), inputs[0], series)
    if not by_grid:
        images = as_one_scene(images, stem(inputs[0]))
    if len(images) > 1:
        listed = ", ".join(f"{n}: {image.data.shape}" for n, image in enumerate(images[:8]))
        raise ValueError(
            f"{inputs[0]} gives {len(images)} images ({listed}); choose one with --series, "
            "or put {name} in OUT for all."
        )
    return [(images[0], out)]


def _file_names(images: Sequence[tuple[Place, Image]]) -> list[str]:
    """Return a name for each file's image that is its own, and legal on every system."""

    def legal(name: str) -> str:
        # It comes from a file, and must not lead out of the folder either.
        name = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)[:_LONGEST_NAME].strip(". ") or "image"
        return f"_{name}" if _DEVICE.match(name) else name

    def repeated(names: list[str]) -> list[bool]:
        counts = Counter(map(str.casefold, names))
        return [counts[name.casefold()] > 1 for name in names]

    names = [legal(image.name) for _, image in images]
    for number, is_repeated in enumerate(repeated(names)):
        path, image = images[number]
        if is_repeated and image.name != stem(path):
            names[number] = legal(f"{stem(path)} {image.name}")
    within: Counter[Place] = Counter()
    for number, is_repeated in enumerate(repeated(names)):
        path = images[number][0]
        names[number] += f" {within[path]}" if is_repeated else ""
        within[path] += 1
    if any(repeated(names)):
        raise ValueError("Two inputs have the same name, so {name} gives one path; run them apart.")
    return names


def given(value: Any, otherwise: Any) -> Any:
    """Return a value, unless it is None."""
    return otherwise if value is None else value


def earlier_run(path: Path, kind: Any, command: str) -> dict[str, Any]:
    """Return what a result stores of its run, or what a JSON file of such settings says."""
    if path.suffix.lower() == ".json":
        with reading(path):
            block = dict(json.loads(path.read_text("utf-8-sig")))
        check_format(block)
        block = block if "settings" in block else {"settings": block}
    else:
        block = single(path).provenance
    known = {field.name for field in fields(kind)}
    if not block.get("settings") or not set(block["settings"]) <= known:
        raise ValueError(
            f"{path} holds no settings of subpixel {command}; pass one of its results."
        )
    return block


def result_type(image: Image, path: Path, dtype: str | None) -> Any:
    """Return the type in which an image's result is written."""
    as_stored = bool(image.native) or len(image.classes) == image.size("c")
    same = dtype == "input" or (dtype is None and (path.suffix.lower() in PICTURES or as_stored))
    return image.data.dtype if same else np.float32
