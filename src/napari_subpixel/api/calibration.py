"""Calibrate localisation in three dimensions on beads."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._steps import Steps, finish
from ..chunks.arrays import channel_of
from ..io.calibration import read_calibration, write_calibration
from ..io.images.record import Image
from ..jobs.meaning import optical_facts, pixel_size_nm
from ..localization.psf.calibration import AXIAL, BACKGROUND, PHOTONS, DepthTable, calibrate
from .labelled.dims import is_labelled
from .labelled.records import from_labelled


@dataclass(frozen=True, eq=False)
class BeadCalibration(DepthTable):
    """The spot over depth, for `localize`. Print it for a summary.

    Attributes
    ----------
    psf : array
        (z, y, x): one photon's image in camera pixels, at each of the depths.
    z : array
        Those depths in nm, which span the usable `z_range`.
    precision : array
        At each depth, the best precision (y, x in pixels; z in nm) of 3,000 photons over 30.
    fitted_z : array
        (bead, z): where a fit puts each bead when the stage is at each depth.
    rejected : dict
        How many beads were left out, by reason.
    pixel_size : float or None
        In nm.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, replacing any of that name."""
        write_calibration(self, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` or ``subpixel calibrate`` wrote."""
        return cls(**vars(read_calibration(Path(path))))

    def figure(self) -> Any:
        """Return a matplotlib figure of the PSF, the precision and the beads' fitted z."""
        from matplotlib.figure import Figure

        figure = Figure((9, 5.5), layout="constrained")
        grid = figure.add_gridspec(2, 1, height_ratios=(1, 2.2))
        spots, plots = (figure.add_subfigure(cell) for cell in (grid[0], grid[1]))
        for axes, plane in zip(
            spots.subplots(1, 7), np.linspace(0, len(self.z) - 1, 7), strict=True
        ):
            axes.imshow(self.psf[round(plane)], "magma")
            axes.set(title=f"{self.z[round(plane)]:.0f} nm", xticks=[], yticks=[])
        draw_checks(self, plots.subplots(1, 2))
        return figure

    def __str__(self) -> str:
        left_out = ", ".join(f"{count} {reason}" for reason, count in self.rejected.items())
        best, worst = np.percentile(self.precision[:, AXIAL], [0, 100])
        scatter = np.sqrt(np.nanmean(np.square(self.fitted_z - self.z)))
        return (
            f"Averaged {len(self.fitted_z)} bead(s){f'; left out {left_out}' * bool(left_out)}.\n"
            f"Usable from {self.z[0]:.0f} to {self.z[-1]:.0f} nm.\n"
            f"Precision in z: {best:.0f} to {worst:.0f} nm, for {PHOTONS:,} photons over "
            f"{BACKGROUND}.\nThe beads' fitted z is within {scatter:.0f} nm (RMS) of the stage's."
        )


def draw_checks(table: DepthTable, panels: Sequence[Any]) -> None:
    """Plot the precision and the beads' fitted z on two axes."""
    left, right = panels
    size = table.pixel_size
    shown = table.precision * [size, size, 1] if size else table.precision[:, AXIAL]
    left.plot(table.z, shown, label=["y", "x", "z"] if size else "z")
    left.set(xlabel="z (nm)", ylabel="precision (nm)", ylim=0)
    left.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.97))
    right.plot(table.z, table.fitted_z.T, ".", markersize=3)
    right.plot(table.z, table.z, color="grey", linewidth=0.7)
    right.set(xlabel="stage's z (nm)", ylabel="fitted z (nm)")


def calibrate_beads(
    stack: Any, z_step: float | None = None, *, pixel_size: float | None = None, repeats: int = 1
) -> BeadCalibration:
    """Learn how the spot changes with depth, from a z-stack of beads.

    Beads that are double, saturated, crowded or at the border are left out. The others are
    aligned and averaged. z is 0 in the plane where the spot is sharpest, and grows with the
    plane's number.

    Parameters
    ----------
    stack : array, or list of arrays
        (z, y, x), with the movie's camera and optics. Several need not be level with each other.
    z_step : float
        Between planes, in nm. A DataArray may know it.
    pixel_size : float, optional
        In nm. With it, a movie of another pixel size is refused.
    repeats : int
        How many frames in a row were taken at each step. They are averaged. A stack
        (t, z, y, x) that was recorded several times over needs no such word.
    """
    several = isinstance(stack, list | tuple) and all(np.ndim(each) > 2 for each in stack)
    stacks = [from_labelled(s) if is_labelled(s) else s for s in (stack if several else [stack])]
    return finish(calibrated(stacks, z_step, pixel_size, repeats))


def calibrated(
    stacks: Sequence[Any], z_step: float | None, pixel_size: float | None, repeats: int = 1
) -> Steps[BeadCalibration]:
    """Calibrate on arrays or image records, which may say what is not given."""
    images = [each for each in stacks if isinstance(each, Image)]
    if z_step is None:
        z_step = _agreed("z_step", [optical_facts(each).get("z_step") for each in images])
    if z_step is None:
        raise ValueError("The bead stack does not say its step; give z_step in nm.")
    if pixel_size is None:
        pixel_size = _agreed("pixel_size", [pixel_size_nm(each.axes) for each in images])
    arrays = [sweep for each in stacks for sweep in _sweeps(each)]
    return BeadCalibration(**vars((yield from calibrate(arrays, z_step, pixel_size, repeats))))


def _sweeps(stack: Any) -> list[Any]:
    """Return each of a stack's passes through the focus, if it has an axis of them."""
    if not isinstance(stack, Image):
        several = np.ndim(stack) == 4 and min(np.shape(stack)[:2]) > 1
        return list(stack) if several else [stack]
    if stack.size("t") > 1 and stack.size("z") > 1:
        return [channel_of(stack.data, t, stack.letters.index("t")) for t in range(stack.size("t"))]
    return [stack.data]


def _agreed(name: str, values: list[float | None]) -> float | None:
    known = [value for value in values if value]
    if known and max(known) > 1.02 * min(known):
        raise ValueError(
            f"The bead stacks differ in {name}, from {min(known):g} to {max(known):g} nm; "
            "calibrate on those that agree."
        )
    return known[0] if known else None
