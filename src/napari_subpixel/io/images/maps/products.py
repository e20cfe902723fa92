"""Sentinel-2 and Landsat products as they are downloaded.

A product is one image on its finest grid, whose `native` bands each keep their own.
"""

import json
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

from ....chunks.arrays import cached, stacked
from ...errors import UnreadableFileError
from ..record import Axis, Image
from .geotiff import overview, read_geotiff
from .placement import on_grid_of

#: Sentinel-2's bands in the order of their `band_id`: metres, and MTF at Nyquist.
#: B10 sees only cirrus, and is given B9's.
_SENTINEL = {
    "B1": (60, 0.32),
    "B2": (10, 0.26),
    "B3": (10, 0.28),
    "B4": (10, 0.24),
    "B5": (20, 0.38),
    "B6": (20, 0.34),
    "B7": (20, 0.34),
    "B8": (10, 0.26),
    "B8A": (20, 0.33),
    "B9": (60, 0.26),
    "B10": (60, 0.26),
    "B11": (20, 0.22),
    "B12": (20, 0.23),
}
#: A nominal MTF for Landsat's reflective bands. Its thermal ones are delivered enlarged, and are
#: only interpolated, which is the MTF of a bare pixel.
_LANDSAT_MTF, _BARE_PIXEL = 0.3, 0.636
_SENTINEL_FILE, _LANDSAT_FILE = r"MTD_MSIL(1C|2A)\.xml", r".+_MTL\.(txt|xml|json)"
#: JPEG 2000 is slow to decode, so a few rows of each band's blocks are kept.
_BLOCK, _KEPT_ROWS = 1024, 3


class _Entry(NamedTuple):
    """A band's file, and how its values become reflectance or radiance."""

    name: str
    file: str
    scale: float = 1.0
    offset: float = 0.0
    #: None for flags and classes.
    mtf: float | None = None


def _metadata_file(path: Path) -> Path | None:
    """Return a product's metadata file, or its zip."""
    if path.suffix.lower() == ".zip" and path.is_file():
        return path if zipfile.is_zipfile(path) and _in_zip(path) else None
    found = sorted(path.iterdir()) if path.is_dir() else [path]
    found = [p for p in found if re.fullmatch(f"{_SENTINEL_FILE}|{_LANDSAT_FILE}", p.name, re.I)]
    # Landsat gives one text in three forms, and a folder of several products is none.
    return (
        min(found, key=lambda p: p.suffix != ".txt") if len({p.stem for p in found}) == 1 else None
    )


def _in_zip(path: Path) -> str | None:
    with zipfile.ZipFile(path) as archive:
        names = (n for n in archive.namelist() if re.fullmatch(f"([^/]+/)?{_SENTINEL_FILE}", n))
        return next(names, None)


def is_product(path: Path) -> bool:
    """Tell whether a path is a product's folder, zip or metadata file."""
    return _metadata_file(path) is not None


def read_product(path: Path) -> Image:
    """Open a product without reading its pixels. Flags and classes are only among `native`."""
    source = _metadata_file(path)
    assert source is not None
    root, name, entries, colour = (
        source.parent.resolve().as_posix(),
        source.resolve().parent.stem,
        [],
        ("B4", "B3", "B2"),
    )
    if source.suffix.lower() == ".zip":
        inner = _in_zip(source) or ""
        root, name = (
            f"/vsizip/{{{source.resolve().as_posix()}}}/{PurePosixPath(inner).parent}".removesuffix(
                "/."
            ),
            source.stem,
        )
        with zipfile.ZipFile(source) as archive:
            members = {
                f"/vsizip/{{{source.resolve().as_posix()}}}/{each}" for each in archive.namelist()
            }
            entries = list(_sentinel(archive.read(inner)))
    elif re.fullmatch(_SENTINEL_FILE, source.name, re.I):
        entries = list(_sentinel(source.read_bytes()))
    else:
        facts, name = _landsat_facts(source), source.stem[: -len("_MTL")]
        entries = list(_landsat(facts))
        colour = colour if facts.get("SENSOR_ID", "OLI").startswith("OLI") else ("B3", "B2", "B1")
    bands = []
    for entry in entries:
        if PurePosixPath(entry.file).is_absolute() or ".." in PurePosixPath(entry.file).parts:
            raise ValueError(f"it names the file {entry.file}, which lies outside it")
        file = f"{root}/{entry.file}"
        if file in members if root.startswith("/vsizip/") else Path(file).is_file():
            bands.append(_band(file, entry))
    spectral = [band for band in bands if not band.classes]
    if not spectral:
        raise UnreadableFileError(
            f"{source} has none of its bands beside it; unpack the whole product."
        )
    absent = [e.name for e in entries if e.mtf and e.name not in [b.name for b in bands]]
    product = Image(
        None,
        (),
        name.removesuffix(".SAFE"),
        native=tuple(bands),
        true_colour=colour,
        absent=tuple(absent),
    )
    return with_bands(product, [band.name for band in spectral])


def with_bands(product: Image, names: Sequence[str]) -> Image:
    """Return a product with these bands, whose pixels are repeated onto the finest grid."""
    native = {band.name: band for band in product.native}
    names = [re.sub(r"^B0(?=\d)", "B", name.strip().upper()) for name in names]
    if unknown := [name for name in names if name not in native]:
        raise ValueError(f"{product.name} has no band {unknown[0]}; it has {', '.join(native)}.")
    finest, bands = min(native.values(), key=lambda b: b.axes[-1].scale), [native[n] for n in names]
    geo = (finest.geo or {}) | {
        "bands": [(band.geo or {})["bands"][0] for band in bands],
        "band_tags": [],
    }
    return replace(
        product,
        data=stacked([on_grid_of(band, finest) for band in bands]),
        axes=(Axis("c"), *finest.axes),
        channel_names=tuple(names),
        classes=tuple(n for n, band in enumerate(bands) if band.classes),
        nodata=finest.nodata,
        rotation=finest.rotation,
        geo=geo,
        optics={"mtf": [band.optics.get("mtf") for band in bands]},
    )


def with_overviews(image: Image) -> Image:
    """Return a large product with coarser levels, which GDAL reads without decoding the rest."""
    if not image.native or max(image.data.shape) <= 2 * _BLOCK:
        return image
    files = [next(b for b in image.native if b.name == n).source for n in image.channel_names]
    steps = [2**k for k in range(1, math.ceil(math.log2(max(image.data.shape) / _BLOCK)) + 1)]
    shapes = [tuple(n // step for n in image.data.shape[1:]) for step in steps]
    return replace(
        image,
        levels=tuple(
            stacked([overview(file, shape, image.data.dtype) for file in files]) for shape in shapes
        ),
    )


def _band(file: str, entry: _Entry) -> Image:
    band = read_geotiff(file)
    data = band.data
    if file.endswith(".jp2"):
        data = cached(data, (_BLOCK, _BLOCK), _KEPT_ROWS * -(-data.shape[1] // _BLOCK))
    return replace(
        band,
        data=data,
        name=entry.name,
        source=file,
        channel_names=(entry.name,),
        classes=() if entry.mtf else (0,),
        # Both agencies fill with zero, and do not always say so in the band's file.
        nodata=0.0 if band.nodata is None else band.nodata,
        geo=(band.geo or {}) | {"bands": [[entry.scale, entry.offset, None]]},
        optics={"mtf": entry.mtf},
    )


def _sentinel(xml: bytes) -> Iterator[_Entry]:
    """Level 2A holds most bands at several resolutions, of which one is their own."""
    root = ElementTree.fromstring(xml)

    def found(pattern: str) -> list[ElementTree.Element]:
        return [each for each in root.iter() if re.fullmatch(pattern, each.tag.rpartition("}")[2])]

    files = [(each.text or "").strip() for each in found("IMAGE_FILE(_2A)?")]
    steps = found("((L2A_)?BOA_)?QUANTIFICATION_VALUE")
    if not files or not steps:
        raise ValueError("it lists no image files, as products before December 2016 do not")
    step = 1 / float(steps[0].text or "")
    added = {each.get("band_id"): float(each.text or 0) for each in found("(BOA|RADIO)_ADD_OFFSET")}
    for number, (name, (metres, mtf)) in enumerate((_SENTINEL | {"SCL": (20, None)}).items()):
        code = re.sub(r"^B(\d)$", r"B0\1", name)
        for file in [each for each in files if each.endswith((f"_{code}", f"_{code}_{metres}m"))][
            :1
        ]:
            scaling = (step, step * added.get(str(number), 0)) if mtf else (1.0, 0.0)
            yield _Entry(name, f"{file}.jp2", *scaling, mtf)


def _landsat_facts(path: Path) -> dict[str, str]:
    """Level 2 repeats many names for the Level 1 that it was made from, so the first counts."""
    text = path.read_text("utf-8-sig", "replace")
    if path.suffix.lower() == ".xml":
        pairs = [
            (each.tag, each.text or "") for each in ElementTree.fromstring(text.encode()).iter()
        ]
    elif path.suffix.lower() == ".json":
        groups = next(iter(json.loads(text).values())).values()
        pairs = [(name, str(value)) for group in groups for name, value in group.items()]
    else:
        pairs = re.findall(r'^\s*(\w+)\s*=\s*"?(.*?)"?\s*$', text, re.M)
    return dict(reversed(pairs)) | {"": " ".join(dict.fromkeys(name for name, _ in pairs))}


def _landsat(facts: dict[str, str]) -> Iterator[_Entry]:
    second_level = facts.get("PROCESSING_LEVEL", "").startswith("L2")
    for key in facts[""].split():
        if match := re.fullmatch(r"FILE_NAME_BAND_(ST_B)?(\d+(_VCID_\d)?)", key):
            if second_level and "_L2" not in facts[key]:
                continue
            band, kinds = key.removeprefix("FILE_NAME_"), ("REFLECTANCE", "TEMPERATURE", "RADIANCE")
            kind = next((each for each in kinds if f"{each}_MULT_{band}" in facts), "")
            scale, offset = (
                float(facts.get(f"{kind}_{k}_{band}", v)) for k, v in (("MULT", 1), ("ADD", 0))
            )
            thermal = match[2] in (
                ("10", "11")
                if facts.get("SENSOR_ID", "").startswith("OLI")
                else ("6", "6_VCID_1", "6_VCID_2")
            )
            yield _Entry(
                f"B{match[2]}", facts[key], scale, offset, _BARE_PIXEL if thermal else _LANDSAT_MTF
            )
    for key in [
        each for each in ("FILE_NAME_QUALITY_L1_PIXEL", "FILE_NAME_BAND_QUALITY") if each in facts
    ][:1]:
        yield _Entry("QA_PIXEL", facts[key])
