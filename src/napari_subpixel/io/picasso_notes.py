"""The YAML file that Picasso keeps beside a movie or a table."""

from pathlib import Path
from typing import Any

import yaml


def picasso_notes(path: Path) -> dict[str, Any]:
    """Return what a YAML file says, in which each step of Picasso's has added a document."""
    documents = yaml.load_all(path.read_text("utf-8-sig"), _Loader)
    return {key: value for document in documents for key, value in (document or {}).items()}


class _Loader(yaml.SafeLoader):
    """Picasso's files may hold tagged Python objects, which are skipped and never built."""


_Loader.add_multi_constructor("tag:yaml.org,2002:python/", lambda *_: None)
