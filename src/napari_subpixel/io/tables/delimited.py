"""Read a table of text as spreadsheets save it: any separator, decimal mark and encoding."""

import codecs
import csv
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd

from ..errors import AmbiguousFileError

_SEPARATORS = ",;\t|"
#: The header is sought in so many lines, and the decimal mark in so many after it.
_HEAD, _SAMPLE = 50, 2000


@dataclass(frozen=True)
class Dialect:
    """How a file is written, and the names in its header."""

    encoding: str
    separator: str
    header_line: int
    names: list[str]
    #: None if the numbers do not tell.
    decimal: str | None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2**20)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[:200].count(0) > len(start[:200]) // 4:
        return "utf-16-le" if start[0] else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def find_dialect(path: Path, is_header: Callable[[list[str]], bool]) -> Dialect | None:
    """Return the dialect under which an early line is a header, if there is one."""
    encoding = _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [line[:100_000].replace("\0", "") for line in islice(file, _HEAD + _SAMPLE)]
    for number, line in enumerate(lines[:_HEAD]):
        cells = [cell for cell in next(csv.reader([line]), []) if cell]
        # Some exports put the whole header inside one pair of quotes.
        for text in [line] + cells * (len(cells) == 1):
            for separator in _SEPARATORS:
                found = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
                names = [" ".join(name.lstrip("#\ufeff").split()) for name in found]
                if is_header(names):
                    decimal = _decimal_mark(lines[number + 1 :], separator)
                    return Dialect(encoding, separator, number, names, decimal)
    return None


def _decimal_mark(lines: list[str], separator: str) -> str | None:
    """Numbers such as 1,234 could use either mark, so only the others have a say."""
    cells = [cell.strip() for row in csv.reader(lines, delimiter=separator) for cell in row]
    numbers = [
        cell for cell in cells if re.fullmatch(r"[-+]?[\d.,' \xa0\u202f]*\d([eE][-+]?\d+)?", cell)
    ]
    marked = [(cell, re.findall("[.,]", cell)) for cell in numbers if "," in cell or "." in cell]
    either = r"[-+]?[1-9]\d{0,2}(,\d{3})+|[-+]?[1-9]\d{0,2}(\.\d{3})+"
    clear = [marks[-1] for cell, marks in marked if not re.fullmatch(either, cell)]
    if clear:
        return max(".,", key=clear.count)
    # Semicolons go with decimal commas, and commas with decimal points.
    seen, usual = {mark for _, marks in marked for mark in marks}, "," if separator == ";" else "."
    return usual if separator == "," or seen <= {usual} else None


def read_delimited(
    path: Path, dialect: Dialect, numeric: Collection[str], text: Collection[str] = ()
) -> pd.DataFrame:
    """Return the rows that are not empty. The `numeric` columns must hold numbers."""
    names = [name or f"column {i + 1}" for i, name in enumerate(dialect.names)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"it has two columns named {twice}")
    if dialect.decimal is None:
        raise AmbiguousFileError(
            f"In {path}, a mark before three digits may be for decimals or for thousands; "
            "save it with no thousands separator and another number of decimals."
        )
    with path.open(encoding=dialect.encoding) as file:
        for _ in range(dialect.header_line + 1):
            file.readline()
        table = pd.read_csv(
            file,
            sep=dialect.separator,
            decimal=dialect.decimal,
            names=[*names, "\0"],
            index_col=False,
            dtype=dict.fromkeys(text, str),
            skipinitialspace=True,
            keep_default_na=False,
            na_values={
                name: [""] if name in text else ["", "NaN", "nan"] for name in [*names, "\0"]
            },
            low_memory=False,
        )
    if table.pop("\0").notna().any():
        raise ValueError(
            "some rows have more cells than the header, as with unquoted decimal commas"
        )
    table = table.dropna(how="all").reset_index(drop=True)
    unnamed = [name for name, given in zip(names, dialect.names, strict=True) if not given]
    table = table.drop(columns=[name for name in unnamed if table[name].isna().all()])
    if len(table) > 1 and table.iloc[-1:, -1].isna().all() and _ends_short(path, dialect):
        raise ValueError("its last row is cut off")
    for name in table:
        if name not in text and not pd.api.types.is_numeric_dtype(table[name]):
            numbers = _numbers(table[name], dialect.decimal)
            bad = numbers.isna() & table[name].notna()
            if not bad.any():
                table[name] = numbers
            elif name in numeric:
                first = bad.idxmax()
                raise ValueError(
                    f"{table[name][first]!r} in row {first + 1} of {name} is not a number"
                )
    return table


def _ends_short(path: Path, dialect: Dialect) -> bool:
    with path.open(encoding=dialect.encoding) as file:
        last = ""
        for last in file:  # noqa: B007
            pass
    return not last.endswith("\n") and last.count(dialect.separator) < len(dialect.names) - 1


def _numbers(column: pd.Series, decimal: str) -> pd.Series:
    """Parse numbers that have marks between their thousands."""
    between = "[" + (".", ",")[decimal == "."] + "' \xa0\u202f]"
    cells = column.astype(str).str.strip()
    grouped = cells.str.fullmatch(rf"[-+]?\d{{1,3}}({between}\d{{3}})+([{decimal}]\d*)?")
    cells = cells.where(~grouped, cells.str.replace(between, "", regex=True))
    return pd.to_numeric(cells.str.replace(decimal, "."), errors="coerce")
