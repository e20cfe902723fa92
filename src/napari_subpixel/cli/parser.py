"""Every command and flag. This imports nothing heavy, so that help and mistakes are quick.

A flag that is left out is absent from the result, so each default lives with its settings.
"""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..io.remote import Place, located


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar flag.
        options |= {"allow_abbrev": False, "argument_default": argparse.SUPPRESS}
        super().__init__(*arguments, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _number_or(kind: Any) -> Any:
    def number(text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return kind(text)

    return number


def _place(text: str) -> Place:
    try:
        return located(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def numbers(text: str) -> float | tuple[float, ...]:
    """Parse one number, or several with commas between them."""
    return tuple(map(float, text.split(","))) if "," in text else float(text)


def words(text: str) -> str | tuple[str, ...]:
    """Parse one word, or several with commas between them."""
    return tuple(text.split(",")) if "," in text else text


def table(text: str) -> list[list[float]]:
    """Parse rows of numbers, with commas within a row and slashes between rows."""
    return [[float(each) for each in row.split(",")] for row in text.split("/")]


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command's `handler` names its module and function."""
    parser = _Parser(prog="subpixel", description="See below the pixel.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, handler, summary, groups in (
        ("demo", "demo.demo", "try both jobs on sample data", [_demo]),
        (
            "sharpen",
            "sharpening.sharpen",
            "sharpen images, working out their blur and noise",
            [_files, _optics, _sharpen, _part, _result, _earlier, _cluster],
        ),
        (
            "fuse",
            "fusing.fuse",
            "make one finer image from several frames or dates",
            [_frames, _optics, _part, _result, _cluster],
        ),
        (
            "resolve",
            "images.resolve",
            "super-resolve images with a model that you state",
            [_files, _resolve, _result, _earlier, _cluster],
        ),
        ("segment", "images.segment", "label objects or land cover", [_files, _segment, _cluster]),
        ("compare", "images.compare", "score an image against a reference", [_compare]),
        (
            "localize",
            "molecules.localize",
            "locate molecules in movies",
            [_files, _localize, _steps, _cluster],
        ),
        ("calibrate", "molecules.calibrate", "learn the spot over depth from beads", [_calibrate]),
        ("table", "molecules.table", "correct, measure or convert a table", [_table, _steps]),
        ("render", "molecules.render", "draw a table as an image", [_table, _render, _steps]),
    ):
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        command.set_defaults(handler=handler)
        for add_flags in groups:
            add_flags(command.add_argument)
    return parser


def _demo(add: Any) -> None:
    add("--out", type=Path, metavar="DIR", help="write files here instead of opening napari")


def _output(add: Any, what: str) -> None:
    add("out", type=Path, metavar="OUT", help=what)
    add("--overwrite", action="store_true", help="replace OUT if it exists")


def _files(add: Any, out: str = "") -> None:
    add("inputs", type=_place, nargs="+", metavar="IN", help="a file, store, folder or URL")
    usual = "the ending picks the format; with {name} in it, each input gets its own result"
    _output(add, out or usual)
    add("--channel-axis", type=int, metavar="N", help="as the file stores its axes, from 0")
    add("--series", type=int, metavar="N", help="which of a file's images, from 0")


def _cluster(add: Any) -> None:
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")


def _blur(add: Any) -> None:
    add(
        "--psf-sigma",
        type=numbers,
        metavar="PX",
        help="blur, or one for each channel: 0.5,0.7 (0.5)",
    )
    _nodata(add)


def _nodata(add: Any) -> None:
    add("--nodata", type=float, metavar="V", help="a fill value that the file does not declare")


def _frames(add: Any) -> None:
    _files(add, "the ending picks the format")
    add(
        "--frame-axis", choices=("t", "z", "c"), help="a stack's axis of frames (t, else z, else c)"
    )
    add("--reference", type=int, metavar="N", help="the frame to fuse onto, from 0 (the clearest)")
    add("--window", type=int, metavar="N", help="a result for each frame, from so many around it")
    add("--mask", type=Path, metavar="FILE", help="a stack that is nonzero where to leave out")
    add("--counts", type=Path, metavar="FILE", help="also write how many frames saw each pixel")


def _optics(add: Any) -> None:
    add("--strength", type=float, metavar="X", help="below 1 is smoother, above 1 sharper (1)")
    _pixel_size(add)
    for flag, unit, meaning in (
        ("numerical-aperture", "NA", "the objective's, unless the file says"),
        ("wavelength", "NM", "of the emitted light, unless the file says"),
        ("mtf", "X", "a satellite band's, at Nyquist"),
        ("psf-sigma", "PX", "the blur, if you know it"),
    ):
        add(f"--{flag}", type=numbers, metavar=unit, help=f"{meaning}; or one for each channel")
    add(
        "--psf",
        type=Path,
        action="append",
        metavar="FILE",
        help="a bead's image or stack; or one for each channel",
    )
    _nodata(add)


def _sharpen(add: Any) -> None:
    add(
        "--sharp-bands",
        type=_place,
        action="append",
        metavar="FILE",
        help="finer bands of the same ground; may be repeated",
    )
    add(
        "--depth",
        action=argparse.BooleanOptionalAction,
        help="deconvolve along z (if the file's step and optics suit)",
    )
    add("--z-step", type=float, metavar="NM", help="between planes, unless the file says")
    add("--refractive-index", type=float, metavar="N", help="the immersion's, unless the file says")
    add("--modality", type=words, help="widefield or confocal; or one for each channel")
    add("--pinhole", type=numbers, metavar="AU", help="a confocal one's diameter in Airy units (1)")
    add("--specimen-index", type=float, metavar="N", help="if it is not the immersion's")
    add(
        "--target-pixel-size",
        type=float,
        metavar="SIZE",
        help="in a map's units, else nm: 5 takes Sentinel-2 to 5 m",
    )
    add("--mask-clouds", action="store_true", help="leave out what SCL, QA or Fmask calls cloud")
    add(
        "--uncertainty", type=Path, metavar="FILE", help="also write how far noise moves each pixel"
    )


def _part(add: Any) -> None:
    add("--bands", metavar="NAMES", help="by name or from 1: B2,B8A,SCL (all of light)")
    add(
        "--area",
        type=float,
        nargs=4,
        metavar=("LEFT", "BOTTOM", "RIGHT", "TOP"),
        help="the part of a map to do, in its CRS or in longitude and latitude",
    )


def _resolve(add: Any) -> None:
    switch = argparse.BooleanOptionalAction
    priors = "tikhonov, tv, weighted_tv, capped_tv, sqrt_tv, l0, tv_tv, hessian or fibres"
    add("--prior", help=f"{priors} (tv)")
    add("--isotropic", action=switch, help="no: edges run along rows and columns (yes)")
    add("--weight", type=_number_or(str), help="auto, whiteness, discrepancy or a number (auto)")
    add("--weight-scale", type=float, metavar="X", help="above 1 is smoother (1)")
    add("--noise-sigma", type=float, metavar="V", help="the noise, in the image's units")
    _blur(add)
    add("--psf", type=Path, metavar="FILE", help="a measured PSF")
    add("--psf-grid", help="its pixels are the result's (fine) or the image's (input)")
    add("--sampling", help="box, bicubic, lanczos2, lanczos3 or point (box)")
    add("--guide", type=Path, metavar="FILE", help="for tv_tv: an image, or an .onnx model")
    add("--beta", type=float, metavar="X", help="how much the guide counts (1)")
    add("--residual", type=Path, metavar="FILE", help="also write the data less the result's")
    add("--solver", help="auto, admm, symmetric_admm, linearized_admm or lines (auto)")
    add("--couple-channels", action=switch, help="let the channels share their edges")
    add("--luminance-only", action=switch, help="for RGB: interpolate the colour")
    add("--data-range", type=float, metavar="V", help="what a numeric weight is relative to")
    add("--tol", type=float, metavar="X", help="stop below this relative change")
    add("--max-num-iter", type=int, metavar="N", help="stop after so many iterations")
    add("--noise-gain", type=float, metavar="V", help="the noise's variance for each unit of light")
    add("--background", type=float, metavar="V", help="the level of the dark")
    add("--lower-bound", type=float, metavar="V", help="the result is never below it")
    add("--saturation", type=float, metavar="V", help="such pixels only bound it from below")
    add("--fill-value", type=float, metavar="V", help="such pixels have no say, and stay")
    add("--hot-pixels", action=switch, help="leave out pixels sharper than the blur allows")
    add("--noise-spectrum", type=table, metavar="ROWS", help="the noise's power, as 1,0.3/1,0.3")
    add(
        "--noise-stripes", type=numbers, metavar="Y,X", help="rows' and columns' offsets, in noises"
    )
    add("--resolution", type=float, metavar="PX", help="leave out detail of a shorter period")


def _result(add: Any) -> None:
    add("--factor", type=float, metavar="N", help="magnification, 1 to 8 (2)")
    add("--tile-size", type=int, metavar="PX", help="a tile's side in input pixels")
    add("--dtype", choices=("float32", "input"), help="the result's type (float32; input for PNG)")


def _earlier(add: Any) -> None:
    add("--settings", type=Path, metavar="FILE", help="repeat an earlier result's settings")


def _segment(add: Any) -> None:
    add("--method", help="threshold, cells, kmeans or regions (threshold)")
    add("--factor", type=float, metavar="N", help="first super-resolve, by so much")
    _blur(add)
    add("--n-classes", type=int, metavar="N", help="for kmeans (5)")
    add("--seed", type=int, metavar="N", help="for kmeans (0)")
    add("--min-size", type=int, metavar="PX", help="for cells: the smallest area (16)")
    add("--dark-objects", action="store_true", help="objects are darker than the background")


def _compare(add: Any) -> None:
    add("image", type=Path, metavar="IMAGE")
    add("reference", type=Path, metavar="REFERENCE")
    add("--coarse", type=Path, metavar="FILE", help="the image's input, for the gain over bicubic")
    add("--data-range", type=float, metavar="V", help="the peak in PSNR (the reference's range)")
    add("--labels", action="store_true", help="both files hold labels")


def _pixel_size(add: Any) -> None:
    add("--pixel-size", type=float, metavar="NM", help="the camera's pixel, unless the file says")


def _calibrate(add: Any) -> None:
    _files(add, "the calibration, a JSON file; its figure goes beside it")
    add("--z-step", type=float, metavar="NM", help="between planes, unless the file says")
    _pixel_size(add)
    add("--repeats", type=int, metavar="N", help="frames in a row at each step (1)")


def _localize(add: Any) -> None:
    _pixel_size(add)
    add("--psf-sigma", type=float, metavar="PX", help="the PSF's width (estimated)")
    for flag, meaning in (
        ("offset", "dark counts"),
        ("gain", "counts per photon"),
        ("read-noise", "in counts"),
    ):
        add(f"--{flag}", type=_number_or(Path), metavar="V|MAP", help=f"{meaning}, or a map's file")
    add("--threshold", type=_number_or(str), help="auto, whiteness or noise deviations (auto)")
    add("--penalty", help="cel0 or l1 (cel0)")
    add("--factor", type=float, metavar="N", help="grid nodes along a pixel (4)")
    add("--refine", action=argparse.BooleanOptionalAction, help="fit off the grid (yes)")
    add("--split", action=argparse.BooleanOptionalAction, help="split spots by brightness (yes)")
    add("--region", type=Path, metavar="MASK", help="an image that is nonzero where to look")
    add("--calibration", type=Path, metavar="FILE", help="from subpixel calibrate; adds z")
    add("--focal-shift", type=float, metavar="X", help="multiplies z; 0.75 for oil on water (1)")
    add(
        "--overlapping",
        action=argparse.BooleanOptionalAction,
        help="no: one row for each spot (yes)",
    )
    add("--colours", help="alternating, left_right or top_bottom, if one camera took two")


def _table(add: Any) -> None:
    add("source", type=Path, metavar="TABLE", help="ThunderSTORM .csv or Picasso .hdf5")
    _output(add, "the ending picks the format")
    _pixel_size(add)
    add("--colour", type=Path, action="append", metavar="TABLE", help="a further colour's table")
    add("--units", help="nm, um or px, if the header does not say")


def _render(add: Any) -> None:
    add("--bin-size", type=float, metavar="NM", help="the picture's pixel (10)")
    add("--method", choices=("gaussian", "histogram"), help="how a row is drawn (gaussian)")
    add(
        "--view",
        choices=("top", "depth", "side", "volume", "channels"),
        help="depth colours by z (top, or channels)",
    )
    add("--z-range", type=float, nargs=2, metavar=("MIN", "MAX"), help="in nm (the table's)")


def _steps(add: Any) -> None:
    add("--drift", action="store_true", help="correct drift")
    add("--drift-method", help="auto, molecules or fiducials (auto)")
    add("--drift-file", type=Path, metavar="CSV", help="take off this drift instead")
    add("--save-drift", type=Path, metavar="CSV", help="write the drift that was taken off")
    add("--align", action="store_true", help="move every colour onto the first")
    add(
        "--beads",
        type=Path,
        action="append",
        metavar="TABLE",
        help="align on these; or one a colour",
    )
    add("--merge", action="store_true", help="merge repeats in consecutive frames")
    add("--merge-distance", type=float, metavar="PX", help="how near a repeat lies (0.5)")
    add("--max-gap", type=int, metavar="N", help="dark frames that a repeat may skip (0)")
    for flag, unit in (
        ("photons", "photons"),
        ("uncertainty", "pixels"),
        ("sigma", "widths, in pixels"),
        ("chi-square", "misfit, which noise alone makes about 1"),
        ("frames", "frames from 0"),
        ("z", "depths, in nm"),
        ("uncertainty-z", "nm"),
    ):
        add(
            f"--{flag}",
            type=float,
            nargs=2,
            metavar=("MIN", "MAX"),
            help=f"keep this range of {unit}",
        )
    add(
        "--keep",
        nargs=3,
        action="append",
        metavar=("COLUMN", "MIN", "MAX"),
        help="a range of any column",
    )
    add("--drop-too-dense", action="store_true", help="drop rows that could not be resolved")
    add("--drop-split", action="store_true", help="drop rows that splitting made")
    add("--drop-fiducials", action="store_true", help="drop the rows of beads")
    add("--drop-out-of-range", action="store_true", help="drop rows beyond the calibrated depths")
    add("--measure", action="store_true", help="print FRC resolution and neighbour precision")
    add("--plot", type=Path, metavar="PNG", help="draw molecules, photons and misfit over time")
