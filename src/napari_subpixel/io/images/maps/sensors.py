"""What is known of satellites' bands, and which sensor a set of names speaks of."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class SensorBand(NamedTuple):
    """A band's pixel in metres, its MTF at Nyquist, and its middle wavelength in nm."""

    metres: int
    mtf: float
    wavelength: int


#: In the order of their `band_id`. B10 sees only cirrus, and is given B9's MTF.
SENTINEL = {
    "B1": SensorBand(60, 0.32, 443),
    "B2": SensorBand(10, 0.26, 490),
    "B3": SensorBand(10, 0.28, 560),
    "B4": SensorBand(10, 0.24, 665),
    "B5": SensorBand(20, 0.38, 705),
    "B6": SensorBand(20, 0.34, 740),
    "B7": SensorBand(20, 0.34, 783),
    "B8": SensorBand(10, 0.26, 842),
    "B8A": SensorBand(20, 0.33, 865),
    "B9": SensorBand(60, 0.26, 945),
    "B10": SensorBand(60, 0.26, 1375),
    "B11": SensorBand(20, 0.22, 1610),
    "B12": SensorBand(20, 0.23, 2190),
}
#: A nominal MTF for Landsat's reflective bands. Its thermal ones are delivered enlarged, and are
#: only interpolated, which is the MTF of a bare pixel.
LANDSAT_MTF, BARE_PIXEL = 0.3, 0.636
#: Middle wavelengths in nm, from band 1: of Landsat 8 and 9, and of Landsat 4 to 7.
OLI_WAVELENGTHS = (443, 482, 562, 655, 865, 1609, 2201, 590, 1373, 10895, 12005)
TM_WAVELENGTHS = (485, 560, 660, 835, 1650, 11450, 2220, 710)

#: Sentinel-2's bands as STAC catalogues, and so the files on AWS, name them.
_COMMON_NAMES = {
    "coastal": "B1",
    "blue": "B2",
    "green": "B3",
    "red": "B4",
    "rededge1": "B5",
    "rededge2": "B6",
    "rededge3": "B7",
    "nir": "B8",
    "nir08": "B8A",
    "nir09": "B9",
    "cirrus": "B10",
    "swir16": "B11",
    "swir22": "B12",
}
_LANDSAT_FILE = re.compile(r"^(?:L[COTE]0(?P<number>[4-9])_|HLS\.L30\.)", re.I)


def band_code(name: str) -> str | None:
    """Return "B8A" for "T33UUB_B8A_20m", "B4" for "B04", and None if a name has no such code."""
    code = re.search(r"(?:^|[_.-])B0?(\d+A?)(?:_\d+m)?$", name, re.I)
    return f"B{code[1].upper()}" if code else None


def sentinel_band(name: str) -> SensorBand | None:
    """Return the band of Sentinel-2 that a name may stand for."""
    return SENTINEL.get(band_code(name) or _COMMON_NAMES.get(name.lower(), ""))


def mtfs_named(names: Sequence[str], metres: Sequence[float]) -> list[float | None]:
    """Return the MTF of each band that has a known sensor's name, and lies on that band's grid."""
    if names and all(map(_LANDSAT_FILE.match, names)):
        return [_landsat_mtf(name, size) for name, size in zip(names, metres, strict=True)]
    bands = [sentinel_band(name) for name in names]
    return [
        band.mtf if band and band.metres == round(size, 6) else None
        for band, size in zip(bands, metres, strict=True)
    ]


def _landsat_mtf(name: str, metres: float) -> float | None:
    mission, code = _LANDSAT_FILE.match(name), band_code(name)
    if mission is None or code is None or round(metres, 6) not in (15, 30):
        return None
    thermal = ("B10", "B11") if int(mission["number"] or 8) >= 8 else ("B6",)
    return BARE_PIXEL if code in thermal else LANDSAT_MTF
