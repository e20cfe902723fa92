"""Tell the user why a movie's spots do not fit the model."""

import numpy as np

from .evidence import (
    PairEvidence,
)
from .fitting.frame import CHI_SQUARE
from .psf.astigmatism import Elongation
from .settings import LocalizeSettings
from .trials import Trial

#: The median reduced χ² beyond which the user is warned.
_POOR_FIT = 2.5


def misfit_warnings(
    by: Elongation, pairs: PairEvidence, trial: Trial, settings: LocalizeSettings
) -> list[str]:
    """Warn of spots that do not fit, and name the cause where it shows."""
    if by is Elongation.BY_DEPTH:
        return [
            "The spots are astigmatic, as through a cylindrical lens. Give a calibration from "
            "beads: without one there is no z, and where spots overlap a molecule may be counted "
            "twice."
        ]
    if not settings.overlapping:
        return []
    effect = f"Close pairs need {pairs.scale:.0f} times the usual evidence, so some are one row"
    if pairs.notable and by is Elongation.BY_PLACE:
        return [f"The spots' shape changes over the field. {effect}; a smaller region helps."]
    if pairs.notable:
        return [
            "Spots are drawn out in ways that the model lacks, as by motion during the exposure. "
            f"{effect}; for tracking, turn overlapping off."
        ]
    misfits = np.concatenate([table[:, CHI_SQUARE] for _, table in trial])
    if len(misfits) < 10 or np.median(misfits) < _POOR_FIT:
        return []
    return [
        f"The spots do not fit the model: their median chi_square is {np.median(misfits):.1f}, "
        "where noise gives 1. Close molecules will be missed; check that the movie is raw data."
    ]
