"""A product's files, in a folder or in the zip or tar that they were downloaded as."""

import tarfile
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath

_TAR_ENDINGS = (".tar", ".tar.gz", ".tgz")


def is_archive(path: Path) -> bool:
    """Tell whether a path is a zip or a tar, by its name and its first bytes."""
    name = path.name.lower()
    if not path.is_file():
        return False
    if name.endswith(".zip"):
        return zipfile.is_zipfile(path)
    return name.endswith(_TAR_ENDINGS) and tarfile.is_tarfile(path)


@lru_cache(maxsize=4)
def _listed(path: Path, _modified: int) -> tuple[str, ...]:
    """A compressed tar is read to its end for this, so the list is kept."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            return tuple(zipped.namelist())
    with tarfile.open(path) as tar:
        return tuple(member.name for member in tar if member.isfile())


@dataclass(frozen=True)
class Archive:
    """Nothing is unpacked: GDAL reads the bands where they are."""

    path: Path
    #: The members as they are stored, by their names without any leading "./".
    members: dict[str, str]

    @classmethod
    def at(cls, path: Path) -> "Archive":
        """List an archive."""
        names = _listed(path.resolve(), path.stat().st_mtime_ns)
        return cls(path, {PurePosixPath(name).as_posix(): name for name in names})

    def read(self, name: str) -> bytes:
        """Return a member's bytes."""
        if self.path.suffix.lower() == ".zip":
            with zipfile.ZipFile(self.path) as zipped:
                return zipped.read(self.members[name])
        with tarfile.open(self.path) as tar:
            file = tar.extractfile(self.members[name])
            return file.read() if file else b""

    def for_gdal(self, name: str) -> str | None:
        """Return the path by which GDAL opens a member, if there is such a member."""
        if name not in self.members:
            return None
        whole = self.path.resolve().as_posix()
        if self.path.suffix.lower() == ".zip":
            return f"/vsizip/{{{whole}}}/{name}"
        return f"/vsitar/{whole}/{name}"
