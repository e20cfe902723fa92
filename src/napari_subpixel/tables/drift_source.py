"""Choose between the fiducials' drift and the molecules' own, checking each by the other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import Steps, stage
from . import drift
from .axial_drift import axial_path
from .crowding import resolvable
from .fiducials import drift_of_fiducials, fiducial_rows
from .table import in_depth, movie_shape

METHODS = ("auto", "molecules", "fiducials")
#: Two paths agree while they differ by less than this RMS, in pixels.
_AGREE = 0.05
#: The molecules' path was fitted to their own sharpness, so it has to win by this factor.
_SHARPER = 1.02


@dataclass(frozen=True, eq=False)
class Drift:
    """Each frame's drift since the first: y and x in pixels, and perhaps z in nm."""

    path: np.ndarray
    #: "molecules" or "fiducials".
    source: str
    #: By how many pixels (RMS) the other source differs, if it was measured.
    difference: float | None = None

    @property
    def disputed(self) -> bool:
        return self.difference is not None and self.difference > _AGREE

    def describe(self, pixel_size: float | None) -> str:
        """Say which source was used, and what the other one says."""
        text = f"Drift was measured from the {self.source}"
        if self.difference is None:
            return f"{text}."
        size = f"{self.difference:.3f} pixels"
        if pixel_size:
            size = f"{self.difference * pixel_size:.1f} nm"
        other = "fiducials" if self.source == "molecules" else "molecules"
        if not self.disputed:
            return f"{text}; the {other} agree to {size}."
        if self.source == "molecules":
            return f"{text}. The fiducials differ by {size} and blur the picture; one may be loose."
        return f"{text}. The molecules differ by {size}, and give no sharper picture."


def measure_drift(table: pd.DataFrame, method: str, axial: bool) -> Steps[Drift | None]:
    """Return the drift by one of `METHODS`. None if no structure recurs."""
    method, count = _checks.choice("method", method, METHODS), movie_shape(table)[0]
    deep = in_depth(table) if axial else None
    candidates, numbers = yield from stage(fiducial_rows(table, count), 0, 0.1)
    by_beads = None if method == "molecules" else drift_of_fiducials(candidates, numbers, count)
    if method == "fiducials" and by_beads is None:
        raise ValueError(
            "No fiducial is seen steadily through the movie; measure drift from the molecules."
        )
    is_bead = numbers >= 0 if candidates is table else table["fiducial"].to_numpy(bool)
    molecules, by_molecules = resolvable(table[~is_bead]), None
    if method != "fiducials":
        by_molecules = yield from stage(drift.from_molecules(molecules, count), 0.1, 0.85)
    found = _better(molecules, by_molecules, by_beads)
    if found is None or deep is None:
        return found
    z = yield from stage(axial_path(deep, found.path, found.source == "fiducials"), 0.85, 1)
    return Drift(np.c_[found.path, z], found.source, found.difference)


def _better(
    molecules: pd.DataFrame, by_molecules: np.ndarray | None, by_beads: np.ndarray | None
) -> Drift | None:
    """Fiducials follow every frame, so they are taken unless the molecules prove them wrong."""
    if by_beads is None:
        return None if by_molecules is None else Drift(by_molecules, "molecules")
    if by_molecules is None:
        return Drift(by_beads, "fiducials")
    apart = (by_beads - by_molecules)[molecules["frame"].to_numpy(np.int64)]
    difference = float(np.sqrt(apart.var(0).sum()))
    if difference > _AGREE:
        theirs, ours = (drift.sharpness(molecules, path) for path in (by_beads, by_molecules))
        if ours > _SHARPER * theirs:
            return Drift(by_molecules, "molecules", difference)
    return Drift(by_beads, "fiducials", difference)
