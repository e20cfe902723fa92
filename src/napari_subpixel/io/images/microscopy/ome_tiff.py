"""OME-TIFF: read its XML, and write an image with it."""

import json
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import numpy as np
import tifffile

from ...._steps import Steps, in_thread
from ....chunks.arrays import blocks_of, read
from ...errors import AmbiguousFileError
from ...units import in_nanometres, symbol_of, unit_named
from ..record import Axis, Image, modality_named, optics_from, stored_block

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NAMESPACE = "napari-subpixel"
_TYPES = {"float32": "float", "float64": "double"}
#: Plain ImageJ reads strips, and no tiles. So many are read from the result at a time.
_ROWS, _STRIPS = 32, 16


def ome_metadata(xml: str, number: int) -> tuple[dict[str, Axis], tuple[str, ...], Any]:
    """Return the axes that an image's XML describes, its channels' names, and our block."""
    root = ElementTree.fromstring(xml.encode())
    images = root.findall("{*}Image/{*}Pixels[{*}TiffData]") or root.findall("{*}Image/{*}Pixels")
    if not images:
        return {}, (), None
    pixels = images[min(number, len(images) - 1)]
    plane, axes = next((p.attrib for p in pixels.findall("{*}Plane")), {}), {}
    for name in "ZYX":
        if scale := float(pixels.get(f"PhysicalSize{name}", 0)):
            unit = unit_named(pixels.get(f"PhysicalSize{name}Unit", "µm"))
            origin = float(plane.get(f"Position{name}", 0))
            there = in_nanometres(origin, unit_named(plane.get(f"Position{name}Unit")))
            origin = origin if there is None else there / (in_nanometres(1, unit) or math.inf)
            axes[name.lower()] = Axis(name.lower(), scale, origin, unit)
    if step := float(pixels.get("TimeIncrement", 0)):
        axes["t"] = Axis("t", step, unit=unit_named(pixels.get("TimeIncrementUnit", "s")))
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    ours = root.findtext(f".//{{*}}CommentAnnotation[@Namespace='{_NAMESPACE}']/{{*}}Value")
    block = json.loads(ours or "null")
    if block:
        # Ours are only the fuller spelling of the XML's names, unless a user has changed those.
        stored = block["image"]["channel_names"]
        if any(names) and tuple(map(_printable, stored)) != names:
            block["image"]["channel_names"] = names
        # OME has no origin of time, and no step of time without a unit.
        axes |= {
            axis["name"]: Axis(**axis) for axis in block["image"]["axes"] if axis["name"] == "t"
        }
    return axes, names if any(names) else (), block


def companion_xml(path: Path, xml: str) -> str | None:
    """Return the metadata that a file of pixels alone refers to."""
    only = (
        ElementTree.fromstring(xml.encode()).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    )
    if only is None:
        return None
    other = path.with_name(Path(only.get("MetadataFile", "")).name)
    if not other.is_file():
        raise AmbiguousFileError(f"{path} keeps its axes in {other.name}; put that beside it.")
    return (
        other.read_text("utf-8")
        if other.suffix.lower() in (".ome", ".xml")
        else str(tifffile.tiffcomment(other))
    )


def files_named(xml: str) -> list[str]:
    """Return the files that hold the pixels, if the XML names them."""
    found = ElementTree.fromstring(xml.encode()).findall(".//{*}TiffData/{*}UUID[@FileName]")
    return sorted({each.get("FileName", "") for each in found})


def ome_optics(xml: str, number: int) -> dict[str, Any]:
    """Return what an image's XML says of its objective and its channels' light."""
    root = ElementTree.fromstring(xml.encode())
    images = root.findall("{*}Image")
    images = [each for each in images if each.find("{*}Pixels/{*}TiffData") is not None] or images
    if not images:
        return {}
    image = images[min(number, len(images) - 1)]
    used = next((each.attrib for each in image.findall("{*}ObjectiveSettings")), {})
    lenses = root.findall("{*}Instrument/{*}Objective")
    lenses = [each for each in lenses if each.get("ID") == used.get("ID", each.get("ID"))]
    channels = image.findall("{*}Pixels/{*}Channel")
    return optics_from(
        numerical_aperture=float(lenses[0].get("LensNA", 0)) if len(lenses) == 1 else None,
        refractive_index=float(used.get("RefractiveIndex", 0)),
        wavelength=[
            in_nanometres(
                float(each.get("EmissionWavelength", 0)),
                unit_named(each.get("EmissionWavelengthUnit", "nm")),
            )
            for each in channels
        ],
        modality=[modality_named(each.get("AcquisitionMode")) for each in channels],
    )


def _xml(image: Image, samples: int) -> str:
    root = ElementTree.Element("OME", xmlns=_SCHEMA, Creator="napari-subpixel")
    element = SubElement(root, "Image", ID="Image:0", Name=_printable(image.name))
    dtype = image.data.dtype.name
    pixels = SubElement(element, "Pixels", ID="Pixels:0", DimensionOrder="XYZCT")
    pixels.attrib |= {f"Size{a.upper()}": str(image.size(a)) for a in "xyzct"}
    pixels.attrib |= {"Type": _TYPES.get(dtype, dtype), "Interleaved": str(samples > 1).lower()}
    for name in set(image.letters) & set("zyx"):
        axis = image.axis(name)
        pixels.set(f"PhysicalSize{name.upper()}", repr(float(axis.scale)))
        pixels.set(f"PhysicalSize{name.upper()}Unit", symbol_of(axis.unit) or "pixel")
    if symbol := symbol_of(image.axis("t").unit):
        pixels.attrib |= {"TimeIncrement": repr(image.axis("t").scale), "TimeIncrementUnit": symbol}
    channels = image.size("c") // samples
    for c in range(channels):
        channel = SubElement(pixels, "Channel", ID=f"Channel:0:{c}", SamplesPerPixel=str(samples))
        if image.channel_names and samples == 1:
            channel.set("Name", _printable(image.channel_names[c]))
    SubElement(
        pixels, "TiffData", IFD="0", PlaneCount=str(image.size("t") * channels * image.size("z"))
    )
    plane = SubElement(pixels, "Plane", TheT="0", TheC="0", TheZ="0")
    for name in set(image.letters) & set("zyx"):
        plane.set(f"Position{name.upper()}", repr(float(image.axis(name).origin)))
        plane.set(f"Position{name.upper()}Unit", symbol_of(image.axis(name).unit) or "pixel")
    SubElement(element, "AnnotationRef", ID="Annotation:0")
    notes = SubElement(root, "StructuredAnnotations")
    note = SubElement(notes, "CommentAnnotation", ID="Annotation:0", Namespace=_NAMESPACE)
    SubElement(note, "Value").text = json.dumps(stored_block(image))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()
    )


def _printable(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", "\ufffd", text)


def check_ome_tiff(image: Image) -> None:
    """Refuse a type that OME does not have."""
    dtype = image.data.dtype
    if dtype.name == "float16" or (dtype.kind in "iu" and dtype.itemsize > 4):
        raise ValueError(f"OME-TIFF cannot hold {dtype}; write float32, or to .ome.zarr.")


def write_ome_tiff(image: Image, path: Path) -> Steps[None]:
    """Write a compressed OME-TIFF, as BigTIFF where it may pass 4 GB."""
    samples = 3 if image.rgb and image.size("c") == 3 else 1
    data = image.arranged("tzyxc" if samples > 1 else "tczyx")
    band = (_ROWS * _STRIPS, image.size("x"))
    windows = blocks_of(data.shape, (1, 1, *band, 3) if samples > 1 else (1, 1, 1, *band))
    planes = math.prod(data.shape) // (image.size("y") * image.size("x") * samples)
    colours, dtype = (samples,) * (samples > 1), data.dtype.newbyteorder("=")

    def write(progress: Any) -> None:
        def strips() -> Iterator[bytes]:
            for number, window in enumerate(windows):
                progress(number / len(windows))
                block = read(data, window)
                rows = np.ascontiguousarray(block.reshape(block.shape[-2 - len(colours) :]), dtype)
                for first in range(0, len(rows), _ROWS):
                    yield zlib.compress(rows[first : first + _ROWS].tobytes(), 1)

        big = math.prod(data.shape) * data.dtype.itemsize > 3.5e9
        with tifffile.TiffWriter(path, bigtiff=big, ome=False) as file:
            file.write(
                strips(),
                shape=(planes, image.size("y"), image.size("x"), *colours),
                dtype=dtype,
                rowsperstrip=_ROWS,
                photometric="rgb" if colours else "minisblack",
                compression="zlib",
                description=_xml(image, samples),
                metadata=None,
            )

    yield from in_thread(write)
