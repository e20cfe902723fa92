"""Localisation in a movie of any length, a block of frames at a time."""

import math
import threading
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._kernels.compiling import side_by_side
from .._steps import Steps, stage
from ..chunks.arrays import read, read_many, rearranged
from ..chunks.journal import Journal
from ..chunks.sampling import spread_out
from ..chunks.tiling import Layout, Tiling, layout_of
from ..chunks.workers import Task, active_client, collect, distribute
from ..detector.missing import with_nan
from ..localization.camera import ROUTINE_NOTES
from ..localization.colours import by_colour
from ..localization.fitting import static
from ..localization.locator import COLUMNS, Area, Locator
from ..localization.rehearsal import rehearse_refinement, rehearse_search
from ..localization.settings import THRESHOLD_RULES, LocalizeSettings
from ..localization.study import study_movie
from ..tables.crowding import dense_frames, too_dense
from ..tables.fiducials import find_fiducials
from ..tables.table import positions

#: Frames are cut into tiles of this side, which keep a frame's images in the processor's cache.
_TILE = 520
#: The static background is measured anew after about so many frames, as it drifts and bleaches.
_EPOCH = 400
_BLOCK_PIXELS = 2**21
_SAMPLE_PIXELS = 2**22


class LocalizeJob:
    """One movie with one set of settings. Making it checks everything and computes nothing."""

    def __init__(self, movie: Any, settings: LocalizeSettings) -> None:
        self.movie, self.settings = _checks.pixels("movie", movie), settings
        #: The axes of the movie as it was given, and the one that counts its frames.
        self.given = layout = layout_of("movie", self.movie, settings.channel_axis)
        others = set(range(len(layout.shape))) - {layout.channel_axis, *layout.plane_axes}
        long = sorted(axis for axis in others if layout.shape[axis] > 1)
        if len(long) > 1:
            raise ValueError(
                f"movie has shape {layout.shape}, with more than frames, y and x; "
                "set channel_axis, or pass one plane of each stack."
            )
        if min(layout.plane_shape) < 5:
            raise ValueError(
                f"movie has frames of {layout.plane_shape} pixels, and they need 5 or more each "
                "way; if the last axis is colour, set channel_axis."
            )
        settings.check_frame(layout.plane_shape)
        self.given_frame_axis = long[0] if long else None
        self.layout, self.frame_axis = layout, self.given_frame_axis
        if settings.colours:
            planes = rearranged(self.movie, [self.frame_axis, *layout.plane_axes])
            self.movie = by_colour(planes, settings.colours)
            self.layout, self.frame_axis = Layout(self.movie.shape, 0), 1
            layout = self.layout
        self.frames = 1 if self.frame_axis is None else layout.shape[self.frame_axis]
        first, last = settings.frames or (0, None)
        self.wanted = range(self.frames)[first : None if last is None else last + 1]
        if not self.wanted:
            raise ValueError(f"frames starts at {first}, and the movie has only {self.frames}.")
        self.region = settings.of_colour(0).region
        self.area: Area = tuple(slice(0, n) for n in layout.plane_shape)
        if self.region is not None:
            # Molecules just outside the region shine into it, and have to be fitted too.
            covered = [np.flatnonzero(self.region.any(1 - axis)) for axis in (0, 1)]
            pairs = zip(covered, layout.plane_shape, strict=True)
            self.area = tuple(slice(max(c[0] - 12, 0), min(c[-1] + 13, n)) for c, n in pairs)
        self.area_shape = tuple(int(part.stop - part.start) for part in self.area)
        self.locators: list[Locator] = []

    def _window(self, channel: int, frames: range) -> Area:
        parts = dict(zip(self.layout.plane_axes, self.area, strict=True))
        along = {self.layout.channel_axis: range(channel, channel + 1), self.frame_axis: frames}
        spans = (parts.get(a) or along.get(a, range(1)) for a in range(len(self.layout.shape)))
        return tuple(slice(int(span.start), int(span.stop)) for span in spans)

    def _counts(self, block: np.ndarray) -> np.ndarray:
        order = [self.frame_axis, *self.layout.plane_axes]
        block = rearranged(block, order)[:]
        plain = block.dtype.kind != "f" and not np.ma.isMaskedArray(block)
        return (block if plain else with_nan(block)).astype(np.float32)

    def _sample(self, channel: int, frames: range, count: int) -> np.ndarray:
        picked = (frames[n] for n in spread_out(len(frames), count))
        windows = [self._window(channel, range(n, n + 1)) for n in picked]
        return np.concatenate([self._counts(block) for block in read_many(self.movie, windows)])

    def calibrate(self) -> Steps[None]:
        """Estimate, for each channel, whatever was not given."""
        count = int(np.clip(_SAMPLE_PIXELS // math.prod(self.area_shape), static.LEAST_FRAMES, 40))

        def prepare(channel: int) -> Task[Locator]:
            frames = self._sample(channel, self.wanted, count)
            settings = self.settings.of_colour(channel)
            return study_movie, (frames, self.area, self.movie.dtype, settings)

        # A cluster's workers fit the frames, so this process would compile their kernels in vain.
        if active_client() is None:
            yield from side_by_side(rehearse_search, rehearse_refinement)
        self.locators = yield from collect(self.layout.channels, prepare)

    def locate(
        self, frames: range | None = None, journal: Journal | None = None
    ) -> Steps[pd.DataFrame]:
        """Return the table of these frames, or of all that are wanted, once the job is calibrated.

        A journal keeps each finished block, and gives back those of an earlier run.
        """
        frames, wanted = frames or self.wanted, self.wanted
        epochs = max(round(len(wanted) / _EPOCH), 1)
        edges = [wanted.start + len(wanted) * n // epochs for n in range(epochs + 1)]
        size = max(min(_BLOCK_PIXELS // math.prod(self.area_shape), len(frames) // 16), 1)
        blocks = [
            (channel, range(start, stop), range(first, min(first + size, stop, frames.stop)))
            for channel in range(self.layout.channels)
            for start, stop in pairwise(edges)
            for first in range(max(start, frames.start), min(stop, frames.stop), size)
        ]
        origin, lock = [part.start for part in self.area], threading.Lock()

        @lru_cache(maxsize=4)
        def pattern(channel: int, epoch: range) -> np.ndarray | None:
            count = int(
                np.clip(4 * _SAMPLE_PIXELS // math.prod(self.area_shape), 12, static.FRAMES)
            )
            return self.locators[channel].static(self._sample(channel, epoch, count), self.area)

        def prepare(number: int) -> Task[np.ndarray] | None:
            if journal and journal.holds(number):
                found[number] = journal.read(number)
                return None
            channel, epoch, some = blocks[number]
            locator = self.locators[channel]
            tiling = Tiling.around(Layout(self.area_shape), _TILE, 3 * locator.method.spot.reach)
            tiles = [tiling.windows(tiling.position(n))[:2] for n in range(len(tiling))]
            counts = self._counts(read(self.movie, self._window(channel, some)))
            with lock:
                background = pattern(channel, epoch)
            return locator, (counts, background, some.start, origin, tiles)

        def deliver(number: int, rows: np.ndarray) -> None:
            found[number] = rows
            if journal:
                journal.write(number, rows)

        found: dict[int, np.ndarray] = {}
        if journal:
            journal.open({"settings": self.settings.identity(), "estimates": self._estimates()})
        yield from distribute(len(blocks), prepare, deliver)
        parts = [found.pop(number) for number in range(len(blocks))]
        channels = np.repeat([channel for channel, *_ in blocks], [len(rows) for rows in parts])
        return (yield from stage(self._table(np.concatenate(parts), channels, frames), 1, 1))

    def run(self, journal: Journal | None = None) -> Steps[pd.DataFrame]:
        """Calibrate, and locate in every frame."""
        share = min(20 / len(self.wanted), 0.5)
        yield from stage(self.calibrate(), 0, share)
        return (yield from stage(self.locate(journal=journal), share, 1))

    def _estimates(self) -> list[dict[str, Any]]:
        return [_estimates(locator) for locator in self.locators]

    def _table(self, rows: np.ndarray, channels: np.ndarray, frames: range) -> Steps[pd.DataFrame]:
        table = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"frame": "int64", "split": bool})
        shapes, errors = table.pop("shape"), table.pop("shape_error")
        if (beads := self.settings.calibration) is not None:
            depths, ratio = self.locators[0].method.spot.depths, self.settings.focal_shift
            assert depths is not None
            z = depths[0] + shapes * (step := depths[1] - depths[0])
            table.insert(3, "z", z * ratio)
            table.insert(7, "uncertainty_z", errors * step * ratio)
            table["out_of_range"] = ~z.between(*beads.z_range)
        table["fiducial"] = False
        if self.layout.channel_axis is not None:
            table["channel"] = channels
        if self.region is not None:
            last = np.array(self.layout.plane_shape) - 1
            pixels = np.clip(np.rint(positions(table)).astype(int), 0, last)
            table = table[self.region[tuple(pixels.T)]].reset_index(drop=True)
        from_first = table.assign(frame=table["frame"] - frames.start)
        table["fiducial"] = (yield from find_fiducials(from_first, len(frames))) >= 0
        table["too_dense"] = too_dense(table)
        table.attrs = {
            "shape": (self.frames, *self.layout.plane_shape),
            "pixel_size": self.settings.pixel_size,
            "settings": self.settings.as_dict(),
            "estimates": self._estimates(),
        }
        return table


def _estimates(locator: Locator) -> dict[str, Any]:
    camera, method = locator.camera, locator.method
    model = method.spot
    notes, alike = list(camera.notes), bool(method.brightness.odds)
    photons = method.brightness.typical * camera.slope / camera.gain if alike else None
    if method.lone_threshold > max(method.threshold, 5):
        notes.append(
            f"Spots under {method.lone_threshold:g} noise deviations look like noise, "
            "and were left out."
        )
    if alike:
        notes.append(
            f"Molecules are alike, at {photons:.0f} photons, so brighter spots were split."
        )
    elif locator.settings.split and locator.settings.refine:
        notes.append(
            "Molecules are not shown to be alike, so no spot was split for its brightness."
        )
    return {
        "psf_sigma": locator.settings.psf_sigma
        or float(np.interp(model.usual, np.arange(len(model.widths)), model.widths)),
        "wing": float(model.wing),
        "model_error": float(model.error),
        "shapes_vary": len(model.fine) > 1,
        "gain": camera.gain,
        "offset": camera.offset,
        "threshold": max(method.threshold, method.lone_threshold),
        "pair_evidence": method.pair_scale,
        "photons_per_molecule": photons,
        "hot_pixels": len(locator.hot),
        "notes": notes,
        "caveats": [note for note in camera.notes if note not in ROUTINE_NOTES],
        "warnings": list(camera.warnings),
    }


def headline(table: pd.DataFrame) -> str:
    """Say what a run found."""
    lines = [f"Found {len(table):,} molecules." if len(table) else "No molecules were found."]
    if beads := round(table["fiducial"].sum() / max(table["frame"].nunique(), 1)):
        lines.append(f"{beads} fiducial(s) stay on throughout; their rows are flagged.")
    if outside := np.sum(table.get("out_of_range", 0)):
        lines.append(f"{outside:,} lie beyond the calibrated depths; their rows are flagged.")
    lines += dict.fromkeys(note for each in table.attrs["estimates"] for note in each["caveats"])
    return "\n".join(lines)


def estimates_table(table: pd.DataFrame) -> dict[str, str]:
    """Return what a run went by, with a value for each channel."""
    estimates, given = table.attrs["estimates"], table.attrs["settings"]
    rows = {}
    for title, name, style, unit in (
        ("PSF σ", "psf_sigma", ".2f", "pixels"),
        ("Gain", "gain", ".3g", "counts per photon"),
        ("Offset", "offset", ".4g", "counts"),
        ("Threshold", "threshold", "g", "σ"),
    ):
        values = ", ".join(format(each[name], style) for each in estimates)
        rows[title] = f"{values} {unit}" + (
            " (estimated)" if given[name] in (None, *THRESHOLD_RULES) else ""
        )
    if given["gain"] is None:
        rows["Photons"] = "may be 1.6 times off on an sCMOS with no maps, and 2 on an EMCCD"
    if given["calibration"]:
        del rows["PSF σ"]
        low, high = (given["focal_shift"] * z for z in given["calibration"]["z_range"])
        rows["Usable z"] = f"{low:.0f} to {high:.0f} nm"
    alike = [each["photons_per_molecule"] for each in estimates]
    if any(alike):
        rows["A molecule"] = ", ".join(f"{n:,.0f}" if n else "none" for n in alike) + " photons"
    return rows


def summary(table: pd.DataFrame) -> str:
    """Say in plain words what a run found, and what it estimated."""
    rows = (f"{name:<12}{value}" for name, value in estimates_table(table).items())
    return "\n".join([headline(table), *rows])


def warnings_of(table: pd.DataFrame) -> list[str]:
    """Return what contradicts the model, or the camera that was given."""
    found = [text for each in table.attrs["estimates"] for text in each["warnings"]]
    return list(filter(None, [*found, dense_frames(table)]))
