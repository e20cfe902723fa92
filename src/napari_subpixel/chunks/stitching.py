"""Join the flat regions that the borders of tiles have cut, once all tiles are done.

Each tile gives its part of a wide region that part's own mean. Two parts that touch become one
where ℓ0 would have joined them: if that adds less squared error than their border costs.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from skimage import measure

from .._steps import Steps, stage

#: A tile's row and column, and a region's number in it.
Part = tuple[int, int, int]


@dataclass(frozen=True)
class Stitching:
    """`jumps` is, for each channel, the squared error that a pixel of border is worth."""

    jumps: Sequence[float]
    nodata: float | None = None

    def __call__(
        self, array: Any, cuts: dict[int, list[slice]], channel_axis: int | None
    ) -> Steps[None]:
        """Change an array in place. `cuts` holds the tiles' extents along its two plane axes."""
        others = [1 if axis in cuts else n for axis, n in enumerate(array.shape)]
        rows, columns = (cuts[axis] for axis in sorted(cuts))
        for index in np.ndindex(*others):
            windows = {}
            for i, j in np.ndindex(len(rows), len(columns)):
                plane = dict(zip(sorted(cuts), (rows[i], columns[j]), strict=True))
                windows[i, j] = tuple(plane.get(axis, at) for axis, at in enumerate(index))
            jump = self.jumps[0 if channel_axis is None else index[channel_axis]]
            if jump and len(windows) > 1:
                yield from stage(self._plane(array, windows, jump), 1, 1)

    def _plane(self, array: Any, windows: dict[Any, Any], jump: float) -> Steps[None]:
        parts: dict[Part, tuple[float, float]] = {}
        contacts, rims = Counter[tuple[Part, Part]](), {}
        for (i, j), window in windows.items():
            labels = _regions(values := np.asarray(array[window]))
            areas = np.bincount(labels.ravel())
            for side in (0, -1, np.s_[:, 0], np.s_[:, -1]):
                for label, value in zip(labels[side].tolist(), values[side].tolist(), strict=True):
                    parts[i, j, label] = np.nan if value == self.nodata else value, areas[label]
            rims[i, j] = labels[-1].tolist(), labels[:, -1].tolist()
            for axis, (other, ours) in enumerate(
                [((i - 1, j), labels[0]), ((i, j - 1), labels[:, 0])]
            ):
                pairs = zip(rims[other][axis], ours.tolist(), strict=True) if other in rims else ()
                contacts.update(((*other, a), (i, j, b)) for a, b in pairs)
            yield 0.0
        changes: dict[tuple[int, int], dict[int, float]] = {}
        for (i, j, label), value in _joined(parts, contacts, jump).items():
            changes.setdefault((i, j), {})[label] = value
        for tile, new in changes.items():
            labels = _regions(values := np.asarray(array[windows[tile]]))
            table = np.full(labels.max() + 1, np.nan)
            table[list(new)] = list(new.values())
            table = table if values.dtype.kind == "f" else np.rint(table)
            array[windows[tile]] = np.where(np.isnan(table)[labels], values, table[labels])
            yield 0.0


def _regions(values: np.ndarray) -> np.ndarray:
    """Number the connected areas of one value, from 1."""
    bits = values.view(f"i{values.itemsize}").astype(np.int64)
    return measure.label(bits, background=np.iinfo(np.int64).max, connectivity=1)


def _joined(
    parts: dict[Part, tuple[float, float]], contacts: Counter[tuple[Part, Part]], jump: float
) -> dict[Part, float]:
    """Return the new value of each part that joins another. `parts` holds values and areas."""
    parent: dict[Part, Part] = {}

    def root(part: Part) -> Part:
        while part in parent:
            parent[part] = parent.get(parent[part], parent[part])
            part = parent[part]
        return part

    def error(a: Part, b: Part) -> float:
        (first, m), (second, n) = parts[a], parts[b]
        return (first - second) ** 2 * m * n / (m + n)

    near = [pair for pair, length in contacts.items() if error(*pair) < jump * length]
    for pair in sorted(near, key=lambda each: error(*each) / contacts[each]):
        a, b = map(root, pair)
        if a != b and error(a, b) < jump * contacts[pair]:
            (first, m), (second, n) = parts[a], parts[b]
            parent[b], parts[a] = a, ((first * m + second * n) / (m + n), m + n)
    return {part: parts[root(part)][0] for part in {*parent, *parent.values()}}
