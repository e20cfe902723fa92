"""Bring bands of several resolutions onto the grid of the finest, tile by tile."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._steps import Steps, at_once, stage
from ..chunks.arrays import Window, channel_of, read, rearranged
from ..chunks.sampling import spread_out
from ..chunks.tiled import Position, Tiled
from ..chunks.tiling import Layout, Tiling, layout_of
from ..chunks.workers import Task, collect
from ..detector.missing import with_nan
from ..estimation.registration import (
    USUAL_SIGMA,
    Sample,
    blur_of,
    is_sharper_than,
    registered,
    related,
)
from ..estimation.settings import SharpenSettings
from ..optics.resampling import Line, covering, resampled, shifting
from ..restoration.pansharpening import REACH, Guides, Relation, pansharpened
from ..restoration.settings import MAX_FACTOR
from .sharpen import MODEL_FORMAT, SharpenJob, brief

NO_UNCERTAINTY = (
    "A pansharpened result has no map of uncertainty, since its detail is the sharp bands' and "
    "not the solver's; leave out {option}."
)

_SIDE = 1024
#: That of Sentinel-2 at 10 m. A tile with a wider one is smaller, and so needs no more memory.
_USUAL_HALO = 120
_SAMPLES = 5
_SAMPLE_SIDE = 160
MOST_GUIDES = 12
#: A mix of deconvolved bands magnifies what they disagree on into speckle. So their detail is lent
#: smoothed by this σ in their own pixels, which is about the blur that they were recorded with.
_SOFTENING = 0.42
#: Real pairs of one instant gave 0.4 to 0.9.
_LITTLE_SHARE = 0.3
#: Light is sharpened, classes and flags are repeated, and a band on the fine grid is copied.
Kind = Literal["light", "classes", "fine"]


@dataclass(frozen=True)
class Band:
    """A plane whose pixels are `ratio` fine ones wide, and begin at `corner` on the fine grid."""

    data: Any
    name: str
    ratio: float = 1.0
    corner: tuple[float, float] = (0.0, 0.0)
    kind: Kind = "light"
    nodata: float | None = None
    #: The blur in its own pixels, if it is known, and the value of no light.
    sigma: float | None = None
    dark: float = 0.0
    #: The most that the band's type of pixel holds.
    ceiling: float = math.inf

    def under(self, fine: Window) -> tuple[Window, tuple[Line, Line]]:
        """Return the window that covers a fine one, and how the two lie."""
        return covering(fine, self.data.shape, self.ratio, self.corner)

    def values(self, block: np.ndarray) -> np.ndarray:
        """Return a block in single precision, with NaN where missing."""
        if block.dtype.kind == "f" or np.ma.isMaskedArray(block):
            return with_nan(block, self.nodata).astype(np.float32)
        values = block.astype(np.float32)
        if self.nodata is not None:
            np.copyto(values, np.nan, where=block == self.nodata)
        return values

    def repeated(self, block: np.ndarray, lines: Sequence[Line]) -> np.ndarray:
        """Return a block's pixels under each fine one, and NaN where there is none."""
        for axis, line in enumerate(lines):
            if (line.ratio, line.corner, line.coarse) != (1, 0, line.fine):
                owners = line.owners()
                block = block.take(np.clip(owners, 0, line.coarse - 1), axis)
                block[(slice(None),) * axis + ((owners < 0) | (owners >= line.coarse),)] = np.nan
        return block


@dataclass(frozen=True)
class _Work:
    """All that a tile needs besides its pixels. `shift` moves the fine bands onto the others."""

    bands: Sequence[Band]
    guides: Sequence[Band]
    relations: Sequence[Relation | None]
    strength: float
    shift: tuple[float, float]

    def __call__(self, lines: Sequence[Any], *blocks: np.ndarray) -> Steps[np.ndarray]:
        count = len(self.guides)
        planes = np.stack(
            [
                g.repeated(g.values(block), at)
                for g, block, at in zip(self.guides, blocks, lines, strict=False)
            ]
        )
        if any(self.shift):
            moves = [shifting(n, by) for n, by in zip(planes.shape[1:], self.shift, strict=True)]
            planes = np.stack([resampled(plane, *moves) for plane in planes])
        guides, result = Guides(planes), np.empty((len(self.bands), *planes.shape[1:]), np.float32)
        for number, (band, relation) in enumerate(zip(self.bands, self.relations, strict=True)):
            data, at = band.values(blocks[count + number]), lines[count + number]
            known = ~np.isnan(data)
            if relation is None or not known.any():
                result[number] = band.repeated(data, at)
                continue
            result[number] = pansharpened(data, guides, at, relation, self.strength, band.dark)
            np.minimum(result[number], band.ceiling, out=result[number])
            if not known.all() or any(
                line.corner > 0 or line.centres()[-1] < line.fine - line.ratio for line in at
            ):
                result[number] += band.repeated(data * 0, at)
            yield (number + 1) / len(self.bands)
        return result


@dataclass(frozen=True)
class _BandTiles(Tiled):
    """A plan on the fine grid, whose sources are bands that each have a grid of their own."""

    def task(self, number: int) -> Task[np.ndarray]:
        position = self.tiling.position(number)
        fine = self.tiling.windows(position)[0][1:]
        places = [band.under(fine) for band, _ in self.sources]
        blocks = (
            read(band.data, at[0]) for (band, _), at in zip(self.sources, places, strict=True)
        )
        return self._detached()._from_bands, ((position, [at[1] for at in places]), *blocks)

    def _from_bands(self, where: tuple[Position, Any], *blocks: np.ndarray) -> Steps[np.ndarray]:
        return self._finished(where[0], (yield from self.work[0](where[1], *blocks)))

    def lazily(self) -> Any:
        return self.by_tiles()


class PansharpenJob:
    """Bands, and the fine ones that guide them on a grid of `shape`. Making it computes nothing.

    With `move_guides` the result stays on the coarse bands' own grid, and else on the guides'.
    """

    def __init__(
        self,
        bands: Sequence[Band],
        guides: Sequence[Band],
        shape: tuple[int, ...],
        settings: SharpenSettings,
        move_guides: bool = False,
    ) -> None:
        if len(guides) > MOST_GUIDES:
            raise ValueError(f"There are {len(guides)} sharp bands; choose {MOST_GUIDES} or fewer.")
        if settings.psf is not None:
            raise ValueError("psf does not go with sharp bands; give mtf or psf_sigma instead.")
        settings.check_channels(len(bands))
        stated = [settings.known(number).blur for number in range(len(bands))]
        self.bands = [
            b if s is None else replace(b, sigma=s) for b, s in zip(bands, stated, strict=True)
        ]
        self.guides, self.asked, self.move_guides = list(guides), settings, move_guides
        self.relations: list[Relation | None] = [None] * len(bands)
        #: For a result below the sharp bands' own pixel: its size, and their jobs.
        self.target_pixel_size: float | None = None
        self.first: Sequence[SharpenJob] = ()
        #: How much of each sharpened band's detail the fine bands explain.
        self.shares: dict[int, float] = {}
        self.shift, self.found = (0.0, 0.0), [""] * len(bands)
        ratio = max((band.ratio for band in bands if band.kind == "light"), default=1)
        unit = math.lcm(*(round(band.ratio) for band in bands))
        side = settings.tile_size and round(settings.tile_size * ratio)
        halo = -(-math.ceil(REACH * ratio) // unit) * unit
        usual = max(_SIDE // math.isqrt(max(len(bands) // 8, 1)), 256)
        side = side or max(usual - 3 * max(halo - _USUAL_HALO, 0), usual // 2)
        # Tiles that begin on whole coarse pixels all share their matrices.
        size = tuple(min(-(-side // unit) * unit, n) for n in shape)
        self.tiling = Tiling(
            Layout((len(bands), *shape), 0), size, tuple(n + 2 * halo for n in size), True
        )

    @classmethod
    def of_arrays(
        cls, image: Any, sharp_bands: Any, factor: int | None, settings: SharpenSettings
    ) -> "PansharpenJob":
        """Return the job for bands (band, y, x) that cover the same ground as the image."""
        layout = layout_of("image", image, settings.channel_axis)
        if len(layout.shape) > 2 + (layout.channel_axis is not None):
            raise ValueError(
                f"image has shape {layout.shape}; with sharp_bands it must be one scene, and "
                "channel_axis must name its bands."
            )
        guides = _checks.pixels("sharp_bands", sharp_bands)
        guides = rearranged(guides, [None, 0, 1]) if len(guides.shape) == 2 else guides
        ratios = np.divide(guides.shape[-2:], layout.plane_shape)
        ratio = factor or round(ratios[0])
        if len(guides.shape) > 3 or (ratios != ratio).any() or not 1 <= ratio <= MAX_FACTOR:
            wanted = (
                f"{factor} times" if factor else f"a whole number of times, up to {MAX_FACTOR},"
            )
            raise ValueError(
                f"sharp_bands has shape {tuple(guides.shape)}; it needs (band, y, x), {wanted} as "
                f"fine as the image's {layout.plane_shape}."
            )
        stack = rearranged(image, [layout.channel_axis, *layout.plane_axes])
        bands = [
            Band(channel_of(stack, c), f"Channel {c}", ratio, nodata=settings.nodata)
            for c in range(layout.channels)
        ]
        fine = [
            Band(channel_of(guides, c), "", nodata=settings.nodata) for c in range(guides.shape[0])
        ]
        return cls(bands, fine, tuple(guides.shape[1:]), replace(settings, factor=ratio), True)

    def _samples(self, side: int) -> Steps[list[tuple[Window, Guides]]]:
        """Return windows of this side in which the fine bands are mostly known."""
        shape = self.tiling.layout.plane_shape
        tiling = Tiling.around(Layout(shape), side)
        found: list[tuple[float, Window, Guides]] = []
        for number in spread_out(len(tiling), 12 * _SAMPLES):
            window = tiling.windows(tiling.position(number))[0]
            planes = yield from stage(self._guides_in(window), 0, 0)
            found.append((float(np.isfinite(planes).mean()), window, Guides(planes)))
            found = sorted(found, key=lambda each: -round(each[0], 1))[:_SAMPLES]
            if len(found) == _SAMPLES and found[-1][0] > 0.5:
                break
        return [(window, guides) for _, window, guides in found]

    def _guides_in(self, window: Window) -> Steps[np.ndarray]:
        """Read the fine bands side by side, since each may have to be deconvolved for it."""

        def plane(guide: Band) -> np.ndarray:
            part, lines = guide.under(window)
            return guide.repeated(guide.values(read(guide.data, part)), lines)

        tasks: list[Task[np.ndarray]] = [(at_once, (plane, guide)) for guide in self.guides]
        return np.stack((yield from collect(len(tasks), tasks.__getitem__, locally=True)))

    def calibrate(self) -> Steps[None]:
        """Register the bands of each resolution, and settle how each follows the fine ones."""
        for job in self.first:
            yield from stage(job.calibrate(), 0, 0)
        ratios = sorted({band.ratio for band in self.bands if band.kind == "light"})
        side, windows = 0, []
        for index, ratio in enumerate(ratios):
            numbers = [n for n, b in enumerate(self.bands) if (b.kind, b.ratio) == ("light", ratio)]
            wanted = round(_SAMPLE_SIDE * min(ratio, 4))
            if wanted != side:
                side, windows = wanted, (yield from self._samples(wanted))
            yield from stage(
                self._settle(numbers, windows), index / len(ratios), (index + 1) / len(ratios)
            )
        told = {job.names[0]: job.lines()[0].partition(": ")[2] for job in self.first}
        for number, band in enumerate(self.bands):
            if band.kind == "fine":
                self.found[number] = told.get(band.name, "unchanged")
            elif band.kind == "classes":
                self.found[number] = "classes, repeated"

    def _settle(self, numbers: list[int], windows: list[tuple[Window, Guides]]) -> Steps[None]:
        def samples(number: int, shift: Sequence[float] = (0, 0)) -> list[Sample]:
            band, found = self.bands[number], []
            for window, guides in windows:
                part, lines = band.under(window)
                found.append(Sample(band.values(read(band.data, part)), guides, lines).moved(shift))
            return found

        # The bands of one resolution share a shift.
        tried = numbers[:: -(-len(numbers) // 3)]
        fits = yield from stage(
            collect(
                len(tried),
                lambda k: (at_once, (registered, samples(tried[k]), self.bands[tried[k]].sigma)),
            ),
            0,
            0.7,
        )
        shift = max(fits, key=lambda fit: fit[1])[0]

        def prepare(k: int) -> Task[tuple[Relation, float, str]]:
            return at_once, (_related, samples(numbers[k], shift), self.bands[numbers[k]].sigma)

        moved = (
            f", {np.hypot(*shift):.2f} fine pixels out of register (corrected)"
            if shift.any()
            else ""
        )
        for number, (relation, share, source) in zip(
            numbers, (yield from stage(collect(len(numbers), prepare), 0.7, 1)), strict=True
        ):
            if self.first:
                relation = replace(relation, softening=_SOFTENING * self.first[0].asked.factor)
            band, self.relations[number] = self.bands[number], relation
            told = (
                f"the sharp bands explain {share:.0%} of its detail{moved}"
                if relation.trust
                else "the sharp bands explain nothing, and add nothing"
            )
            self.shares[number] = share
            self.found[number] = f"MTF {_mtf(relation):.2f} ({source}), {told}"
            if not self.move_guides:
                corner = np.add(band.corner, shift)
                self.bands[number] = replace(band, corner=(float(corner[0]), float(corner[1])))
        if self.move_guides:
            self.shift = (float(shift[0]), float(shift[1]))

    @property
    def helps(self) -> bool:
        """Whether the sharp bands explain any of the others."""
        return any(relation and relation.trust for relation in self.relations)

    def lines(self) -> list[str]:
        """Say what was found, in a line for each band."""
        return [f"{band.name}: {text}" for band, text in zip(self.bands, self.found, strict=True)]

    def rows(self) -> list[dict[str, str]]:
        """Return the gist of each line as a table's cells, with the line itself under ""."""
        rows = []
        for number, (band, line) in enumerate(zip(self.bands, self.lines(), strict=True)):
            cells = {"MTF": "", "Found": self.found[number].partition(";")[0]}
            if relation := self.relations[number]:
                share = self.shares[number] if relation.trust else 0
                cells = {
                    "MTF": f"{_mtf(relation):.2f}",
                    "Found": f"{share:.0%} of its detail explained",
                }
            rows.append({"": line, "Band": band.name} | cells)
        return rows

    def warnings(self) -> list[str]:
        """Say what does not fit."""
        return [text for job in self.first for text in job.warnings()] + self._about_guides()

    def _about_guides(self) -> list[str]:
        """Say if the sharp bands are of no use, or of little."""
        if any(self.relations) and not self.helps:
            return [
                "The sharp bands explain nothing of the image; are they of the same place and date?"
            ]
        if not self.shares or np.median(list(self.shares.values())) >= _LITTLE_SHARE:
            return []
        return [
            f"The sharp bands explain less than {_LITTLE_SHARE:.0%} of most bands' detail, so the "
            "result is softer than they are, and its finest detail is uncertain."
        ]

    def summary(self) -> str:
        """Return the first lines, and the warnings."""
        return brief(self.lines(), self.warnings())

    def provenance(self) -> dict[str, Any]:
        """Return what a result keeps of how it was made."""
        return {
            "job": "sharpen",
            "model_format": MODEL_FORMAT,
            "settings": self.asked.as_dict(),
            "target_pixel_size": self.target_pixel_size,
            "relations": [relation and asdict(relation) for relation in self.relations],
            "found": self.found,
            "warnings": self.warnings(),
        }

    def tiled(self, dtype: Any = np.float32) -> Tiled:
        """Return the plan of the result as (band, y, x), once the job is calibrated."""
        bands, guides = (
            [replace(b, data=None) for b in some] for some in (self.bands, self.guides)
        )
        work = _Work(bands, guides, self.relations, self.asked.strength, self.shift)
        sources = [(band, 1) for band in (*self.guides, *self.bands)]
        return _BandTiles(self.tiling, sources, [work], 1, np.dtype(dtype))


def _mtf(relation: Relation) -> float:
    return 2 / math.pi * math.exp(-((math.pi * relation.sigma) ** 2) / 2)


def _related(samples: list[Sample], sigma: float | None) -> tuple[Relation, float, str]:
    """Return a band's relation, how much of it is explained, and where its blur comes from."""
    if sigma is not None and not is_sharper_than(samples, sigma):
        return *related(samples, sigma), "known"
    found = blur_of(samples)
    if found is None:
        return *related(samples, USUAL_SIGMA), "assumed"
    source = "from the image" if sigma is None else "from the image, which is sharper than stated"
    return *related(samples, found), source
