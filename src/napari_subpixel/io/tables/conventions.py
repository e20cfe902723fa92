"""What each program calls its columns, and how it counts frames and pixels."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

#: Our name for a column, and the unit that the program gives it in, if it always does.
Meaning = tuple[str | None, str | None]

PIXELS = ("px", "pix", "pixel", "pixels")


@dataclass(frozen=True)
class Convention:
    """A table follows it if it has all the `marks`. Headers are compared in lower case."""

    marks: tuple[str, ...]
    columns: Mapping[str, str] = field(default_factory=dict)
    #: None if a table counts from 1, unless it has a frame 0.
    first_frame: int | None = None
    #: Where the first pixel's centre lies, in pixels.
    centre: float = 0.5
    note: str = ""

    def meaning(self, header: str) -> Meaning:
        """Return what a column holds, if it is a known one."""
        if self.marks:
            name, _, unit = self.columns.get(header.lower(), "").partition(" ")
            return name or None, unit or None
        match = re.fullmatch(r"([\w ]+?)[ _]*(?:[\[(] *(.*?) *[\])]|_(nm|px))?", header.lower())
        if not match:
            return None, None
        known, unit = self.columns.get(match[1].replace(" ", "_")), match[2] or match[3]
        in_counts = known in ("photons", "background") and unit not in (None, "photon", "photons")
        return (None, None) if in_counts else (known, unit)


def _columns(text: str) -> dict[str, str]:
    return dict(pair.strip().split(" = ") for pair in text.split(";"))


_PLAIN = (
    "frame x y z sigma photons background uncertainty uncertainty_z id split channel detections"
)
#: ThunderSTORM's, which ours, ONI's and most hand-made tables follow too.
THUNDERSTORM = Convention(
    (),
    {name: name for name in _PLAIN.split()}
    | _columns(
        "intensity = photons; offset = background; uncertainty_xy = uncertainty;"
        "sigma1 = sx; sigma2 = sy"
    ),
)
CONVENTIONS = {
    "Zeiss Elyra": Convention(
        ("first frame", "position x [nm]"),
        _columns(
            "position x [nm] = x nm; position y [nm] = y nm; position z [nm] = z nm; index = id;"
            "first frame = frame; number frames = detections; number photons = photons;"
            "precision [nm] = uncertainty nm; precision z [nm] = uncertainty_z nm;"
            "channel = channel"
        ),
        1,
    ),
    "Nikon N-STORM": Convention(
        ("xc", "yc", "frame"),
        _columns(
            "xc = x nm; yc = y nm; zc = z nm; frame = frame; photons = photons;"
            "length = detections;"
            "lateral localization accuracy = uncertainty nm; channel name = channel"
        ),
        1,
    ),
    "rapidSTORM": Convention(
        ("position-0-0", "position-1-0"),
        _columns(
            "position-0-0 = x nm; position-1-0 = y nm; position-2-0 = z nm;"
            "imagenumber-0-0 = frame;"
            "amplitude-0-0 = photons; localbackground-0-0 = background"
        ),
        0,
        0.0,
        "rapidSTORM gives photons and background in the camera's counts.",
    ),
    "SMAP": Convention(
        ("xnm", "ynm"),
        _columns(
            "xnm = x nm; ynm = y nm; znm = z nm; frame = frame; phot = photons; bg = background;"
            "locprecnm = uncertainty nm; locprecznm = uncertainty_z nm; psfxnm = sx nm;"
            "psfynm = sy nm; channel = channel"
        ),
        # It multiplies MATLAB's indices, which begin at 1, by the pixel size.
        centre=1.0,
    ),
    "DECODE": Convention(
        ("x", "y", "frame_ix"),
        _columns(
            "x = x; y = y; z = z nm; frame_ix = frame; phot = photons; bg = background;"
            "x_sig = uncertainty; z_sig = uncertainty_z nm"
        ),
        0,
        0.0,
    ),
    "ShareLoc, from locan": Convention(
        ("position_x", "position_y"),
        _columns(
            "position_x = x nm; position_y = y nm; position_z = z nm; frame = frame;"
            "intensity = photons; local_background = background; uncertainty = uncertainty nm"
        ),
    ),
}


def convention_of(headers: Collection[str]) -> Convention:
    """Return the convention that a table with these headers follows."""
    lower = {header.lower() for header in headers}
    ours = "x [nm]" in lower
    return next(
        (c for c in CONVENTIONS.values() if set(c.marks) <= lower and not ours), THUNDERSTORM
    )


def meanings(headers: Collection[str]) -> dict[str, Meaning]:
    """Return the known columns among the headers."""
    convention = convention_of(headers)
    known = {h: convention.meaning(h) for h in headers if convention.meaning(h)[0]}
    # ONI gives positions both in nm and in pixels. Those in nm have its corrections.
    in_nm = {name for name, unit in known.values() if unit == "nm"}
    return {h: each for h, each in known.items() if not (each[0] in in_nm and each[1] in PIXELS)}
