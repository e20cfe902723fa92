"""Keep each finished block of a movie's rows beside its table, so that a killed run resumes."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__

_PLAN = "blocks.json"
_FORMAT = 1


class Journal:
    """The folder `OUT.blocks`. `inputs` holds whatever changes when the movie's files do."""

    def __init__(self, destination: Path, inputs: Any, start_over: bool) -> None:
        self.folder = destination.with_name(destination.name + ".blocks")
        self.inputs, self.start_over = inputs, start_over

    def open(self, identity: Any) -> None:
        """Keep this run's blocks. Another's are refused, or with `start_over` dropped."""
        about = {"format": _FORMAT, "version": __version__, "inputs": self.inputs, "run": identity}
        plan, path = json.dumps(about, default=float), self.folder / _PLAN
        if path.is_file() and path.read_text("utf-8") == plan:
            return
        names = [each.name for each in self.folder.glob("*")]
        if any(not name.startswith("block") for name in names):
            raise ValueError(f"{self.folder} is in the way, and holds other things; move it.")
        if path.is_file() and len(names) > 1 and not self.start_over:
            raise ValueError(
                f"{self.folder} holds an unfinished run with other settings or input; "
                "repeat that run to finish it, or pass --overwrite to start again."
            )
        self.discard()
        self.folder.mkdir(parents=True)
        path.write_text(plan, "utf-8")

    def _path(self, number: int) -> Path:
        return self.folder / f"block{number}.npy"

    def holds(self, number: int) -> bool:
        """Tell whether a block is finished."""
        return self._path(number).is_file()

    def read(self, number: int) -> np.ndarray:
        """Return a finished block's rows."""
        return np.load(self._path(number))

    def write(self, number: int, rows: np.ndarray) -> None:
        """Store a block, which gets its name only when it is whole."""
        draft = self._path(number).with_suffix(".draft")
        with draft.open("wb") as file:
            np.save(file, rows)
        os.replace(draft, self._path(number))

    def discard(self) -> None:
        """Delete the folder, its plan first, so that a half-deleted one is never resumed."""
        (self.folder / _PLAN).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
