"""A file or a store on a web server, which is named like a path and read in parts."""

import posixpath
import re
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit, urlunsplit

_RETRIES, _PATIENCE_SECONDS = 4, 60
#: GDAL would otherwise list the folder, ask for a dozen sidecars, and give up at the first fault.
GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MAX_RETRY": _RETRIES,
    "GDAL_HTTP_RETRY_DELAY": 0.3,
    "GDAL_HTTP_CONNECTTIMEOUT": 15,
    "GDAL_HTTP_LOW_SPEED_TIME": _PATIENCE_SECONDS,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
}


@dataclass(frozen=True)
class Url:
    """An http or https address. Its query may be a key, so it is left out of every message."""

    address: str

    def __str__(self) -> str:
        parts = urlsplit(self.address)
        return urlunsplit((parts.scheme, parts.netloc.rpartition("@")[2], parts.path, "", ""))

    def __truediv__(self, name: str) -> "Url":
        return self._at(posixpath.join(urlsplit(self.address).path, name))

    def _at(self, path: str) -> "Url":
        return Url(urlsplit(self.address)._replace(path=path).geturl())

    @property
    def parent(self) -> "Url":
        return self._at(posixpath.dirname(urlsplit(self.address).path.rstrip("/")))

    @property
    def name(self) -> str:
        return unquote(posixpath.basename(urlsplit(self.address).path.rstrip("/")))

    @property
    def is_zarr(self) -> bool:
        """Whether it names a zarr store, or a part of one."""
        return bool(re.search(r"\.zarr(/|$)", str(self), re.I))

    def for_gdal(self) -> str:
        """Return the name by which GDAL reads ranges of it."""
        return f"/vsicurl/{self.address}"

    def store(self) -> Any:
        """Return the zarr store at the address."""
        from obstore.store import HTTPStore
        from zarr.storage import ObjectStore

        patience = timedelta(seconds=_PATIENCE_SECONDS)
        store = HTTPStore.from_url(
            self.address,
            client_options={"allow_http": True, "timeout": patience},
            retry_config={"max_retries": _RETRIES, "retry_timeout": patience},
        )
        return ObjectStore(store, read_only=True)


#: Where an image is read from.
Place = Path | Url


def located(text: Any) -> Place:
    """Return the path or the address that a user gave."""
    scheme = re.match(r"([a-z][a-z0-9]+)://", text, re.I) if isinstance(text, str) else None
    if scheme is None:
        return text if isinstance(text, Url) else Path(text)
    if scheme[1].lower() not in ("http", "https"):
        raise ValueError(
            f"Addresses that begin with {scheme[0]} are not read; give its https:// form."
        )
    return Url(text)


def zarr_store(place: Place) -> Any:
    """Return what zarr opens for a place."""
    return place.store() if isinstance(place, Url) else place
