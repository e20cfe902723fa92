"""Compute a planned result into zarr, tile by tile, in a way that can be resumed.

Until it is whole, a result lives in a folder beside its destination, which holds the array,
the plan that it follows, and a journal with a checksum of each finished tile's input.
"""

import json
import shutil
import threading
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._steps import Steps
from .sharing import is_shared
from .tiled import Tiled
from .workers import Task, active_client, distribute

_ENDING = ".partial"
_PLAN = "plan.json"
_FORMAT = 1


def is_unfinished(path: Path) -> bool:
    """Tell whether a path is, or lies within, the folder of an unfinished result."""
    real = path.resolve()
    return any(p.suffix == _ENDING and (p / _PLAN).is_file() for p in (real, *real.parents))


def new_array(path: Path, shape: Any, chunks: Any, dtype: np.dtype, names: Any) -> Any:
    """Create an array, replacing any that is there."""
    import zarr
    from zarr.codecs import BloscCodec

    return zarr.create_array(
        path,
        shape=shape,
        chunks=[int(n) for n in chunks],
        dtype=dtype,
        compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
        dimension_names=list(names),
        overwrite=True,
    )


def open_array(path: Path, mode: str) -> Any:
    """Open an array. zarr takes longer to import than a small image does to compute."""
    import zarr

    return zarr.open_array(path, mode=mode)


class Workplace:
    """The folder in which one destination's result is made."""

    def __init__(self, destination: Path) -> None:
        self.folder = destination.with_name(destination.name + _ENDING)
        self.store, self.journal = self.folder / "store", self.folder / "journal"

    def size(self) -> int:
        """Return the bytes that an earlier run has already written."""
        return sum(each.stat().st_size for each in self.store.rglob("*") if each.is_file())

    def discard(self) -> None:
        """Delete the folder, its plan first, so that a half-deleted one is never resumed."""
        (self.folder / _PLAN).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def fill(
        self, tiled: Tiled, names: str, identity: Any, start_over: bool, *, is_kept: bool
    ) -> Steps[Any]:
        """Compute the tiles that are not done yet, and return the array.

        `identity` holds whatever else decides the result. Work that was done for another is
        refused, or with `start_over` discarded. A lone tile has nothing to resume from, so it
        stays in memory unless the store `is_kept` as the result.
        """
        layout = [tiled.shape, tiled.chunks, tiled.tiling.window, tiled.dtype.name]
        plan = json.dumps({"format": _FORMAT, "layout": layout, "identity": identity}, default=int)
        resumed = yield from self._resumable(tiled, plan)
        if resumed is False and not start_over:
            raise ValueError(
                f"{self.folder} holds an unfinished run with other settings or input; "
                "repeat that run to finish it, or pass --overwrite to start again."
            )
        if not resumed:
            self._start(tiled, plan)
            if len(tiled.tiling) == 1 and not is_kept:
                return (yield from tiled.in_memory())
            new_array(self.store / "0", tiled.shape, tiled.chunks, tiled.dtype, names)
        array = open_array(self.store / "0", "r+")
        done, checksums, lock = np.fromfile(self.journal, "<u4"), {}, threading.Lock()

        shared = is_shared(active_client(), [source for source, _ in tiled.sources], self.folder)

        def prepare(number: int) -> Task[Any] | None:
            if done[number]:
                return None
            if shared:
                return _on_worker, (tiled, number, self.folder.resolve(), zlib.crc32(plan.encode()))
            task = tiled.task(number)
            checksums[number] = _checksum(task)
            return task

        def deliver(number: int, result: Any) -> None:
            if shared:
                checksums[number] = result
            else:
                array[tiled.target(number)] = result
            # The journal has its full size from the start, so a full disk cannot cut an entry.
            with lock, self.journal.open("r+b") as journal:
                journal.seek(4 * number)
                journal.write(checksums.pop(number).to_bytes(4, "little"))

        yield from distribute(len(done), prepare, deliver)
        yield from tiled.stitch(array)
        return array

    def _resumable(self, tiled: Tiled, plan: str) -> Steps[bool | None]:
        """Return whether the folder's finished tiles belong to this run; None if it has none."""
        if not ((self.folder / _PLAN).is_file() and self.store.is_dir()):
            return None
        done = np.fromfile(self.journal, "<u4")
        if not done.any():
            return None
        if (self.folder / _PLAN).read_text() != plan:
            return False
        for number in np.flatnonzero(done).tolist():
            if _checksum(tiled.task(number)) != done[number]:
                return False
            yield 0.0
        return True

    def _start(self, tiled: Tiled, plan: str) -> None:
        ours = ("store", "journal", "plan", "result", "replaced")
        if any(not each.name.startswith(ours) for each in self.folder.glob("*")):
            raise ValueError(f"{self.folder} is in the way, and holds other things; move it.")
        self.discard()
        self.folder.mkdir(parents=True)
        self.journal.write_bytes(bytes(4 * len(tiled.tiling)))
        (self.folder / _PLAN).write_text(plan)


def _on_worker(tiled: Tiled, number: int, folder: Path, plan: int) -> Steps[int]:
    """Read, solve and write a tile, and return only its checksum."""
    function, arguments = task = tiled.task(number)
    checksum, block = _checksum(task), (yield from function(*arguments))
    # A cancelled task runs to its end, by which time another run may have the folder.
    if zlib.crc32((folder / _PLAN).read_bytes()) != plan:
        raise OSError(f"Another run has taken over {folder}.")
    open_array(folder / "store" / "0", "r+")[tiled.target(number)] = block
    return checksum


def _checksum(task: Task[Any]) -> int:
    """Return a number for a tile's input that is never zero."""
    checksum = 0
    for block in task[1][1:]:
        checksum = zlib.crc32(np.ascontiguousarray(np.ma.filled(block, 0)).tobytes(), checksum)
    return checksum or 1
