"""Simulated satellite scenes, with a real photograph's colours as the bands."""

import numpy as np
import rasterio
from rasterio import Affine
from scipy import ndimage
from skimage import data

PHOTO = 20.0 * np.moveaxis(data.astronaut()[30:222, 130:322], -1, 0) + 1100
PAN = PHOTO.mean(0)


def coarse(fine, ratio=2, sigma=0.4):
    blurred = ndimage.gaussian_filter(fine, sigma * ratio, axes=(-2, -1))
    return blurred.reshape(*fine.shape[:-2], -1, ratio, fine.shape[-1] // ratio, ratio).mean(
        (-3, -1)
    )


def write(path, bands, metres, left=600_000, top=5_000_000, **profile):
    bands = np.rint(bands).astype("u2").reshape(-1, *bands.shape[-2:])
    place = {
        "crs": "EPSG:32631",
        "transform": Affine(metres, 0, left, 0, -metres, top),
        "driver": "GTiff",
    }
    with rasterio.open(
        path,
        "w",
        count=len(bands),
        height=bands.shape[1],
        width=bands.shape[2],
        dtype="uint16",
        **place | profile,
    ) as file:
        file.write(bands)
    return path


def sentinel_product(folder):
    """A Level 1C product with a corner of fill."""
    root, listed = folder / "S2B_MSIL1C_X.SAFE", ""
    (root / "GRANULE/L1C/IMG_DATA").mkdir(parents=True)
    for code, band, ratio in [
        ("B01", 2, 6),
        ("B02", 2, 1),
        ("B03", 1, 1),
        ("B04", 0, 1),
        ("B8A", 0, 2),
    ]:
        pixels = coarse(PHOTO[band], ratio, 0.37) if ratio > 1 else PHOTO[band].copy()
        pixels[: 24 // ratio, : 24 // ratio], name = 0, f"GRANULE/L1C/IMG_DATA/T31_{code}"
        write(
            root / f"{name}.jp2",
            pixels,
            10 * ratio,
            driver="JP2OpenJPEG",
            reversible=True,
            quality=100,
        )
        listed += f"<IMAGE_FILE>{name}</IMAGE_FILE>"
    offsets = "".join(
        f'<RADIO_ADD_OFFSET band_id="{n}">-1000</RADIO_ADD_OFFSET>' for n in range(13)
    )
    (root / "MTD_MSIL1C.xml").write_text(
        f'<n1:Product xmlns:n1="https://example.org">{listed}{offsets}'
        "<QUANTIFICATION_VALUE>10000</QUANTIFICATION_VALUE></n1:Product>"
    )
    return root
