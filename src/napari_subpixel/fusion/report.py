"""Say what fusion found: which frames it used, how they are shifted, and what that gains."""

from collections.abc import Sequence

import numpy as np

from ..estimation.finding import Known
from .alignment import Alignment
from .shifts import pixel_coverage
from .study import LEAST_COVERAGE, Study

_MOST_NAMED = 8
#: A field that varies by less than this, in pixels, is not worth a word.
_NOTABLE_VARIATION = 0.1
#: A reference with which the other frames agree on less than this share may itself be at fault.
_LITTLE_AGREEMENT = 0.5


def listed(names: Sequence[str]) -> str:
    """Return the first names, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def coverage_of(alignment: Alignment) -> float:
    """Return how evenly the frames' shifts cover the pixel."""
    return pixel_coverage(np.array([field.middle for field in alignment.fields.values()]))


def frame_rows(alignment: Alignment, study: Study, names: Sequence[str]) -> list[dict[str, str]]:
    """Return a table's cells for each frame besides the reference, and its line under ""."""
    rows = []
    for (frame, field), share in list(zip(alignment.fields.items(), study.shares, strict=True))[1:]:
        shift = "{:+z.2f}, {:+z.2f} pixels".format(*field.middle)
        if field.variation > _NOTABLE_VARIATION:
            shift += f" (± {field.variation:.1f} over the field)"
        line = f"{names[frame]}: shifted by {shift}, {share:.0%} of it used"
        rows.append({"": line, "Frame": names[frame], "Used": f"{share:.0%}", "Shift y, x": shift})
    return rows


def channel_line(study: Study, known: Known) -> str:
    """Return a channel's resolution, and its model."""
    text = study.finding.text
    if study.resolution is None:
        return text
    model = text.partition("; ")[2] if text.startswith("resolves") else text
    return f"resolves {known.length(study.resolution)} (from two halves of the frames); {model}"


def frame_warnings(alignment: Alignment, study: Study, factor: int) -> list[str]:
    """Say if the frames gain less than a user would hope."""
    warnings = []
    if factor > 1 and len(alignment.fields) > 1 and coverage_of(alignment) < LEAST_COVERAGE:
        warnings.append(
            "The frames are hardly shifted within the pixel, so they gain only in noise: detail "
            "below the pixel is inferred, as from one frame."
        )
    elif factor > 1 and study.restorer.settings.factor == factor:
        warnings.append(
            "The frames share no detail below their pixel, since blur or noise hides it, so they "
            "gain only in noise."
        )
    if len(study.shares) > 1 and max(study.shares[1:]) < _LITTLE_AGREEMENT * study.shares[0]:
        warnings.append(
            "No frame agrees with half of the reference, so much of the result rests on that "
            "alone; if it is clouded, choose another, or mask its clouds."
        )
    return warnings
