"""Sentinel-2 and Landsat products as they are downloaded.

A product is one image on its finest grid, whose `native` bands each keep their own.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ....chunks.arrays import cached, channel_of, stacked
from ...errors import UnreadableFileError
from ..record import Axis, Image
from .clouds import quality_kind
from .geotiff import overview, read_geotiff
from .packages import Archive, is_archive
from .placement import is_placed, on_grid_of
from .sensors import (
    BARE_PIXEL,
    LANDSAT_MTF,
    OLI_WAVELENGTHS,
    SENTINEL,
    TM_WAVELENGTHS,
    band_code,
    mtfs_named,
)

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
    #: In nm.
    wavelength: int | None = None


def _metadata_among(names: Iterable[str]) -> str | None:
    """Return the name of a product's metadata file, unless there are none or several products'."""
    pattern = f"([^/]+/)?({_SENTINEL_FILE}|{_LANDSAT_FILE})"
    found = [PurePosixPath(name) for name in sorted(names) if re.fullmatch(pattern, name, re.I)]
    # Landsat gives one text in three forms.
    if len({each.with_suffix("") for each in found}) != 1:
        return None
    return min(found, key=lambda each: each.suffix != ".txt").as_posix()


def _metadata_file(path: Path) -> Path | None:
    name = _metadata_among([each.name for each in path.iterdir()] if path.is_dir() else [path.name])
    if name is None:
        return None
    return path / name if path.is_dir() else path


def is_product(path: Path) -> bool:
    """Tell whether a path is a product's folder, archive or metadata file."""
    if is_archive(path):
        return _metadata_among(Archive.at(path).members) is not None
    return _metadata_file(path) is not None


def read_product(path: Path) -> Image:
    """Open a product without reading its pixels. Flags and classes are only among `native`."""
    archive = Archive.at(path) if is_archive(path) else None
    if archive:
        source, metadata = path, PurePosixPath(_metadata_among(archive.members) or "")
        name, text = source.stem, archive.read(metadata.as_posix())
    else:
        source = _metadata_file(path) or path
        metadata = PurePosixPath(source.name)
        name, text = source.resolve().parent.stem, source.read_bytes()

    def located(file: str) -> str | None:
        if archive:
            return archive.for_gdal((metadata.parent / file).as_posix())
        whole = source.parent.resolve() / file
        return whole.as_posix() if whole.is_file() else None

    colour = ("B4", "B3", "B2")
    if re.fullmatch(_SENTINEL_FILE, metadata.name, re.I):
        entries = list(_sentinel(text))
        start = re.search(rb"PRODUCT_START_TIME>\s*([\d-]+)T([\d:]+)", text)
        date = b" ".join(start.groups()).decode() if start else ""
    else:
        facts, name = _landsat_facts(text, metadata.suffix), metadata.stem[: -len("_MTL")]
        entries = list(_landsat(facts))
        date = f"{facts.get('DATE_ACQUIRED', '')} {facts.get('SCENE_CENTER_TIME', '')[:8]}".strip()
        if not facts.get("SENSOR_ID", "OLI").startswith("OLI"):
            colour = ("B3", "B2", "B1")
    bands = []
    for entry in entries:
        if PurePosixPath(entry.file).is_absolute() or ".." in PurePosixPath(entry.file).parts:
            raise ValueError(f"it names the file {entry.file}, which lies outside it")
        # Some Sentinel-2 products have GeoTIFF in the place of JPEG 2000.
        if file := located(entry.file) or located(re.sub(r"\.jp2$", ".tif", entry.file)):
            bands.append(_band(file, entry, date))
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
    spelt = {name.upper(): name for name in native}
    names = [name.strip() for name in names]
    names = [spelt.get(name.upper()) or spelt.get(band_code(name) or "", name) for name in names]
    if unknown := [name for name in names if name not in native]:
        raise ValueError(f"{product.name} has no band {unknown[0]}; it has {', '.join(native)}.")
    finest, bands = min(native.values(), key=lambda b: b.axes[-1].scale), [native[n] for n in names]
    geo = (finest.geo or {}) | {
        "bands": [(band.geo or {})["bands"][0] for band in bands],
        "band_tags": [next(iter((band.geo or {}).get("band_tags", ())), {}) for band in bands],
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


def as_scene(images: Sequence[Image], name: str) -> Image | None:
    """Return a folder's bands of several resolutions as one product, if they lie on one another.

    Bands that have a known sensor's names and resolutions are given its MTFs.
    """
    if not all(is_placed(image) and image.letters in ("yx", "cyx") for image in images):
        return None
    bands = [_of_scene(image, channel) for image in images for channel in range(image.size("c"))]
    codes = [band_code(band.name) or quality_kind(band.name) or band.name for band in bands]
    bands = [
        replace(band, name=code, channel_names=(code,))
        for band, code in zip(bands, codes, strict=True)
    ]
    spectral = [band.name for band in bands if not band.classes]
    if len({band.name for band in bands}) < len(bands) or not spectral:
        return None
    order = {known: number for number, known in enumerate(SENTINEL)}
    spectral.sort(key=lambda band: order.get(band, len(order)))
    scene = Image(None, (), name, native=tuple(bands), true_colour=("B4", "B3", "B2"))
    try:
        scene = with_bands(scene, spectral)
    except ValueError:
        # They are of different places, or in different CRSs.
        return None
    return scene if _has_several_resolutions(bands) else None


def _has_several_resolutions(bands: Sequence[Image]) -> bool:
    """Tell the bands of one scene from neighbouring scenes, which have one resolution."""
    return len({round(band.axes[-1].scale, 9) for band in bands}) > 1


def _of_scene(image: Image, channel: int) -> Image:
    name = image.channel_names[channel] if image.channel_names else image.name
    geo, name = image.geo or {}, name or f"{image.name} {channel + 1}"
    tags = geo.get("band_tags", [])[channel : channel + 1]
    return replace(
        image.without_channels(),
        data=channel_of(image.arranged("cyx"), channel),
        name=name,
        classes=(0,) if channel in image.classes else (),
        geo=geo | {"bands": [geo["bands"][channel]], "band_tags": tags},
        optics={"mtf": mtfs_named([name], [image.axes[-1].scale])[0]},
    )


def with_overviews(image: Image) -> Image:
    """Return a large product with coarser levels, which GDAL reads without decoding the rest."""
    has_files = image.native and all(band.source for band in image.native)
    if not has_files or max(image.data.shape) <= 2 * _BLOCK:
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


def _band(file: str, entry: _Entry, date: str) -> Image:
    band = read_geotiff(file)
    geo: dict[str, Any] = (band.geo or {}) | {
        "bands": [[entry.scale, entry.offset, None]],
        "band_tags": [{}],
    }
    if date:
        geo["tags"] = geo["tags"] | {"ACQUISITIONDATETIME": date}
    if entry.wavelength:
        geo["band_tags"] = [{"wavelength": str(entry.wavelength), "wavelength_units": "Nanometers"}]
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
        geo=geo,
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
    known = SENTINEL | {"SCL": (20, None, None)}
    for number, (name, (metres, mtf, wavelength)) in enumerate(known.items()):
        code = re.sub(r"^B(\d)$", r"B0\1", name)
        for file in [each for each in files if each.endswith((f"_{code}", f"_{code}_{metres}m"))][
            :1
        ]:
            scaling = (step, step * added.get(str(number), 0)) if mtf else (1.0, 0.0)
            yield _Entry(name, f"{file}.jp2", *scaling, mtf, wavelength)


def _landsat_facts(stored: bytes, ending: str) -> dict[str, str]:
    """Level 2 repeats many names for the Level 1 that it was made from, so the first counts."""
    text = stored.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    if ending.lower() == ".xml":
        pairs = [
            (each.tag, each.text or "") for each in ElementTree.fromstring(text.encode()).iter()
        ]
    elif ending.lower() == ".json":
        groups = next(iter(json.loads(text).values())).values()
        pairs = [(name, str(value)) for group in groups for name, value in group.items()]
    else:
        pairs = re.findall(r'^\s*(\w+)\s*=\s*"?(.*?)"?\s*$', text, re.M)
    return dict(reversed(pairs)) | {"": " ".join(dict.fromkeys(name for name, _ in pairs))}


def _landsat(facts: dict[str, str]) -> Iterator[_Entry]:
    second_level = facts.get("PROCESSING_LEVEL", "").startswith("L2")
    sensor = facts.get("SENSOR_ID", "")
    is_oli = sensor.startswith("OLI")
    known = OLI_WAVELENGTHS if is_oli else TM_WAVELENGTHS if sensor in ("TM", "ETM") else ()
    wavelengths = dict(enumerate(known, 1))
    for key in facts[""].split():
        if match := re.fullmatch(r"FILE_NAME_BAND_(ST_B)?(\d+(_VCID_\d)?)", key):
            if second_level and "_L2" not in facts[key]:
                continue
            band, kinds = key.removeprefix("FILE_NAME_"), ("REFLECTANCE", "TEMPERATURE", "RADIANCE")
            kind = next((each for each in kinds if f"{each}_MULT_{band}" in facts), "")
            scale, offset = (
                float(facts.get(f"{kind}_{k}_{band}", v)) for k, v in (("MULT", 1), ("ADD", 0))
            )
            number = int(match[2].partition("_")[0])
            mtf = BARE_PIXEL if number in ((10, 11) if is_oli else (6,)) else LANDSAT_MTF
            yield _Entry(f"B{match[2]}", facts[key], scale, offset, mtf, wavelengths.get(number))
    for key in [
        each for each in ("FILE_NAME_QUALITY_L1_PIXEL", "FILE_NAME_BAND_QUALITY") if each in facts
    ][:1]:
        yield _Entry("QA_PIXEL", facts[key])
