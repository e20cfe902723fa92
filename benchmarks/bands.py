"""Pansharpening of real Sentinel-2 scenes by Wald's protocol, and of a whole tile."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import tifffile
from measure import COMMAND, bicubic, succeeded
from rasterio.enums import Resampling
from rasterio.windows import Window
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_subpixel as sp

#: Of B4, B3, B2 and B8; and of B5, B6, B7, B8A, B11 and B12.
MTF_10, MTF_20 = (0.24, 0.28, 0.26, 0.26), (0.38, 0.34, 0.34, 0.33, 0.22, 0.23)
SIDE = 10_980


def degraded(bands, mtf):
    widths = np.sqrt(2 * np.log(2 / np.pi / np.array(mtf))) / np.pi
    return sp.simulate_acquisition(bands, 2, psf_sigma=widths, channel_axis=0)


def by_gdal(coarse, pan, folder):
    """GDAL's weighted Brovey method, with the weights that best make the pan band of the others."""
    for name, bands, step in (("coarse", coarse, 2), ("pan", pan[None], 1)):
        place = {"transform": rasterio.Affine(step, 0, 0, 0, -step, 0), "dtype": "uint16"}
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", *bands.shape[:0:-1], len(bands), **place
        ) as file:
            file.write(bands.round().clip(0).astype("u2"))
    low = degraded(pan[None], MTF_10[3:]).ravel()
    weights = np.linalg.lstsq(coarse.reshape(len(coarse), -1).T, low)[0]
    source = "<SourceFilename>{}</SourceFilename><SourceBand>{}</SourceBand>".format
    spectral = "".join(
        f'<SpectralBand dstBand="{n}">{source(folder / "coarse.tif", n)}</SpectralBand>'
        for n in range(1, len(coarse) + 1)
    )
    recipe = (
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions><AlgorithmOptions>'
        f"<Weights>{','.join(map(str, weights))}</Weights></AlgorithmOptions>"
        f"<PanchroBand>{source(folder / 'pan.tif', 1)}</PanchroBand>{spectral}"
        "</PansharpeningOptions></VRTDataset>"
    )
    with rasterio.open(recipe) as file:
        return file.read()


def by_glp(coarse, pan, mtf):
    """MTF-GLP with high-pass modulation (Aiazzi et al., 2006), the pan matched to each band."""
    ratio, result = len(pan) // coarse.shape[1], []
    for band, each in zip(coarse, mtf, strict=True):
        width = np.sqrt(2 * np.log(2 / np.pi / each)) / np.pi
        enlarged = bicubic(band, ratio)
        low = bicubic(sp.simulate_acquisition(pan, ratio, psf_sigma=width), ratio)
        gain = enlarged.std() / low.std()
        matched, blurred = (gain * (x - pan.mean()) + enlarged.mean() for x in (pan, low))
        result.append(enlarged * np.clip(matched / np.maximum(blurred, 1e-6), 0, 10))
    return np.array(result)


def follows_pan(result, pan):
    """The bands' mean correlation with the registered pan band, in windows of 4 × 4."""
    shift = phase_cross_correlation(result.mean(0), pan, upsample_factor=20)[0]
    pan = ndimage.shift(pan, shift, mode="reflect")

    def covariance(a, b):
        mean_a, mean_b, product = (ndimage.uniform_filter(x, 4) for x in (a, b, a * b))
        return product - mean_a * mean_b

    local = [
        covariance(band, pan) / np.sqrt((covariance(band, band) * covariance(pan, pan)).clip(1e-9))
        for band in result
    ]
    return np.clip(local, -1, 1)[:, 8:-8, 8:-8].mean()


def full_resolution(folders):
    yield "As recorded", "follows the pan band", "black pixels, %", "broad colours, SRE in dB"
    for scene in ("worldview2", "worldview3"):
        coarse, pan = (
            tifffile.imread(folders.data / f"satellite/{scene}/{part}.tif").astype(float)
            for part in ("bands", "pan")
        )
        results = {
            "MTF-GLP": by_glp(coarse, pan, [0.32] * len(coarse)),
            "ours": sp.sharpen(coarse, channel_axis=0, sharp_bands=pan),
        }
        for name, result in results.items():
            again = sp.simulate_acquisition(result, 4, psf_sigma=0.37, channel_axis=0)
            broad = scores(*(ndimage.gaussian_filter(x, (0, 1, 1)) for x in (again, coarse)))[0]
            black = 100 * np.mean(result <= 0)
            yield f"{scene}: {name}", f"{follows_pan(result, pan):.2f}", f"{black:.1f}", broad


def scores(result, truth):
    result, truth = (np.asarray(each, float)[:, 6:-6, 6:-6] for each in (result, truth))
    errors = np.square(result - truth).mean((1, 2))
    sre = np.mean(10 * np.log10(np.square(truth).mean((1, 2)) / errors))
    ergas = 50 * np.sqrt(np.mean(errors / truth.mean((1, 2)) ** 2))
    cosines = (result * truth).sum(0) / np.prod(np.linalg.norm([result, truth], axis=1), 0)
    return (
        f"{sre:.1f}",
        f"{ergas:.2f}",
        f"{np.degrees(np.nanmean(np.arccos(cosines.clip(-1, 1)))):.2f}",
    )


def wald(folders):
    yield "20 m bands, from 40 m", "SRE, dB", "ERGAS", "spectral angle, °"
    for scene in ("malmo", "sharkbay"):
        fine, truth = (
            rasterio.open(folders.data / f"satellite/{scene}/{m}m.tif").read().astype("f4")
            for m in (10, 20)
        )
        guides, coarse = degraded(fine, MTF_10), degraded(truth, MTF_20)
        results = {
            "bicubic": [bicubic(band, 2) for band in coarse],
            "GDAL, with B8": by_gdal(coarse, guides[3], folders.out),
            "MTF-GLP, with B8": by_glp(coarse, guides[3], MTF_20),
            "ours": sp.sharpen(coarse, channel_axis=0, sharp_bands=guides, mtf=MTF_20),
        }
        for name, result in results.items():
            yield f"{scene}: {name}", *scores(result, truth)


def whole_product(sample, folder):
    """Repeat the sample's native bands over a tile. They are tiled TIFF, which is quick to make."""
    product, files = folder / sample.name, []
    shutil.copytree(sample, product, copy_function=shutil.copyfile)
    for metres, codes in {10: "02 03 04 08", 20: "05 06 07 8A 11 12", 60: "01 09"}.items():
        for path in (next(product.rglob(f"*_B{code}_{metres}m.jp2")) for code in codes.split()):
            with rasterio.open(path) as file:
                band, place = file.read(1), {"crs": file.crs, "transform": file.transform}
            side = SIDE * 10 // metres
            band = np.pad(band[len(band) // 3 :, len(band) // 3 :], (0, side), "symmetric")
            path.parent.chmod(0o755)
            with rasterio.open(
                path, "w", "GTiff", side, side, 1, dtype="uint16", tiled=True, **place
            ) as file:
                file.write(band[:side, :side], 1)
            files.append(path)
    return product, files


def cubic(out, *files):
    """What GDAL does to resample the bands and write the same kind of file."""
    with rasterio.open(files[0]) as file:
        profile = file.profile | {"count": len(files), "interleave": "band", "nodata": 0}
    profile |= {"blockxsize": 512, "blockysize": 512}
    with rasterio.Env(GDAL_CACHEMAX=256 * 2**20, COG_TMP_COMPRESSION="NONE"):
        with rasterio.open(f"{out}.plain", "w", **profile) as target:
            for band, path in enumerate(files, 1):
                with rasterio.open(path) as file:
                    target.write(
                        file.read(1, out_shape=(SIDE, SIDE), resampling=Resampling.cubic),
                        band,
                        Window(0, 0, SIDE, SIDE),
                    )
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
        rasterio.shutil.copy(
            f"{out}.plain",
            out,
            "COG",
            overview_resampling="average",
            num_threads="all_cpus",
            **options,
        )


def whole_tile(folders):
    yield "12 bands onto 10,980²", "seconds", "peak MB", "times GDAL's time"
    with tempfile.TemporaryDirectory() as folder:
        product, files = whole_product(next(folders.data.glob("satellite/*.SAFE")), Path(folder))
        theirs = succeeded(__file__, Path(folder, "cubic.tif"), *files)
        ours = succeeded(*COMMAND, "sharpen", product, Path(folder, "ours.tif"))
    for name, usage in {"GDAL, cubic": theirs, "ours": ours}.items():
        yield (
            name,
            f"{usage.seconds:.0f}",
            f"{usage.megabytes:.0f}",
            f"{usage.seconds / theirs.seconds:.1f}",
        )


def below_the_finest(folders):
    yield "12 bands of a whole tile's product, onto 6,144²", "seconds", "peak MB"
    with tempfile.TemporaryDirectory() as folder:
        product, files = whole_product(next(folders.data.glob("satellite/*.SAFE")), Path(folder))
        with rasterio.open(files[0]) as file:
            left, _, _, top = file.bounds
        for metres in (10, 5):
            area = (left, top - 6144 * metres, left + 6144 * metres, top)
            flags = ["--target-pixel-size", str(metres), "--area", *map(str, area)]
            usage = succeeded(*COMMAND, "sharpen", product, Path(folder, f"{metres}.tif"), *flags)
            yield f"at {metres} m", f"{usage.seconds:.0f}", f"{usage.megabytes:.0f}"


TABLES = [wald, full_resolution, whole_tile, below_the_finest]

if __name__ == "__main__":
    cubic(*sys.argv[1:])
