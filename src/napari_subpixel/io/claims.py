"""Keep two runs from writing one output. The system drops a lock when its process dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout


def _lock_file(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f"{real.name}.lock")


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold an output, or refuse if another run does."""
    file = _lock_file(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    # A run's steps may be begun on one thread and closed on another.
    lock = FileLock(file, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"Another run is writing {path}; wait for it to end, or choose another name."
        ) from None
    try:
        yield
    finally:
        # Windows cannot delete an open file, and there filelock does so itself.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()


def check_unclaimed(path: Path) -> None:
    """Refuse early an output that another run holds."""
    if _lock_file(path).exists():
        with claimed(path):
            pass
