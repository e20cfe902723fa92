"""Whether a DataArray's values are still those of the file that it was opened from.

xarray carries attributes through arithmetic, so they cannot tell. A lazy array's graph names each
operation. Of an array in memory, only the type and the values are left to judge by.
"""

from enum import Enum
from typing import Any

import numpy as np

_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "isin", "isnan", "greater", "less", "equal"}
_ARITHMETIC = {"add", "sub", "subtract", "mul", "multiply", "truediv", "divide", "true_divide"}
_ARITHMETIC |= {"floordiv", "pow", "power", "neg", "sqrt", "log", "log10", "log1p", "exp"}
_ARITHMETIC |= {"sum", "nansum", "var", "nanvar", "mod"}
_MOST_VALUES = 100_000


class Values(Enum):
    """What has become of the values."""

    AS_OPENED = "as opened"
    COMPUTED = "computed"
    MASK = "mask"


def values_of(array: Any, opened_as: str | None) -> Values:
    """Judge an array that had the dtype `opened_as` when its attributes were set."""
    if array.dtype.kind == "b":
        return Values.MASK
    if hasattr(array.data, "dask"):
        operations = _operations(array.data)
        if operations & _COMPARISONS:
            return Values.MASK
        return Values.COMPUTED if operations & _ARITHMETIC else Values.AS_OPENED
    if opened_as is None or np.dtype(opened_as) == array.dtype:
        return Values.AS_OPENED
    some = np.asarray(array.data).flat[:: max(array.size // _MOST_VALUES, 1)]
    some = some[np.isfinite(some)]
    if np.isin(some, (0, 1)).all():
        return Values.MASK
    was_whole = np.dtype(opened_as).kind in "iu"
    return Values.COMPUTED if was_whole and (some % 1).any() else Values.AS_OPENED


def _operations(data: Any) -> set[str]:
    """Return the kinds of operation that a dask array's values went through."""
    from dask.utils import key_split

    graph = data.dask
    waiting, seen = [data.name], set()
    while waiting:
        name = waiting.pop()
        if name in seen or name not in graph.dependencies:
            continue
        seen.add(name)
        inputs = set(graph.dependencies[name])
        if key_split(name) == "where" and hasattr(graph.layers[name], "indices"):
            # The condition only chooses among the values.
            condition, _ = graph.layers[name].indices[0]
            inputs = {each for each in inputs if each is not condition and each != str(condition)}
        waiting.extend(inputs)
    return {key_split(name) for name in seen}
