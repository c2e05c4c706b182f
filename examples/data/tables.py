"""Reading a text table that may have been through a spreadsheet, with errors that name the file, line and column."""

import codecs
import csv
import gzip
import io
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

DELIMITERS = ",;\t|"
HEADER_WITHIN = 20  # lines; Lending Club's files, for one, open with a notice
MISSING = ["", "na", "n/a", "#n/a", "nan", "null"]
PLAIN = str.maketrans("‐‑–—−‘’“”", "-----''\"\"")  # what autocorrection makes of dashes and quotes


class DataError(ValueError):
    """A data file is missing, or does not hold what it should."""


def find(folder: Path | str, *patterns: str) -> Path:
    """The file that matches the first pattern that has a match, gzipped or not."""
    folder = Path(folder)
    if not folder.is_dir():
        raise DataError(f"There is no folder {folder}.")
    for pattern in patterns:
        if paths := sorted(folder.glob(pattern)) or sorted(folder.glob(pattern + ".gz")):
            if len(paths) > 1:
                raise DataError(f"{folder} has several files {pattern}: {', '.join(p.name for p in paths)}. Keep one.")
            return paths[0]
    raise DataError(f"{folder} has no file {' or '.join(patterns)}.")


def read_text(path: Path) -> io.StringIO:
    try:
        raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        # Text serves only to tell categories apart, so the bytes of an unknown code page can stay undecoded.
        text = raw.decode("utf-16") if is_wide else raw.decode("utf-8-sig", "backslashreplace")
    except (OSError, EOFError, UnicodeError) as error:
        raise DataError(f"{path} cannot be read: {error}") from None
    if "\0" in text:
        raise DataError(f"{path} is not plain text. Save it as CSV in UTF-8.")
    return io.StringIO(text.rstrip("\x1a"), newline=None)


class Table:
    """Trimmed cells under lower-case column names, indexed by their line in the file."""

    def __init__(self, path: Path, names: Sequence[str], rows: dict[int, list[str]]) -> None:
        self.path, self.names = path, list(names)
        for line, row in rows.items():
            if len(row) < len(names) or any(row[len(names) :]):
                raise DataError(f"{path}, line {line}: {len(row)} values where {len(names)} belong.")
        if not rows:
            raise DataError(f"{path} has no rows of data.")
        self._rows = rows

    @classmethod
    def with_header(cls, path: Path, expected: Sequence[str]) -> "Table":
        """The header is the line, and the delimiter the one, that shows the most of the expected columns."""
        text = read_text(path)

        def split(line: str, delimiter: str) -> list[str]:
            return ["_".join(name.lower().split()) for name in next(csv.reader([line], delimiter=delimiter), [])]

        candidates = itertools.product(enumerate(itertools.islice(text, HEADER_WITHIN)), DELIMITERS)
        headers = [(split(line, delimiter), index, delimiter) for (index, line), delimiter in candidates]
        names, above, delimiter = max(headers, key=lambda h: len(set(expected) & set(h[0])), default=([], 0, ","))
        if not set(expected) & set(names):
            raise DataError(f"{path} has no header with the columns {', '.join(expected)}.")
        while not names[-1]:
            names.pop()
        text.seek(0)
        reader = csv.reader(itertools.islice(text, above + 1, None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(above + 1 + reader.line_num, row) for row in reader if any(map(str.strip, row))]
        except csv.Error as error:
            raise DataError(f"{path}, line {above + 1 + reader.line_num}: {error}.") from None
        # A line with no delimiter is a remark, such as the totals under Lending Club's rows.
        return cls(path, names, {line: row for line, row in rows if len(row) > 1})

    def require(self, names: Sequence[str]) -> None:
        if missing := [name for name in names if name not in self.names]:
            raise DataError(f"{self.path} has no column {', '.join(missing)}.")

    def words(self, name: str, allowed: Sequence[str] | None = None) -> pd.Series:
        """A column in lower case, with NaN for an empty cell."""
        self.require([name])
        position = self.names.index(name)
        cells = pd.Series([row[position] for row in self._rows.values()], index=list(self._rows), name=name)
        tidy = {cell: " ".join(cell.lower().translate(PLAIN).split()) for cell in cells.unique()}
        cells = cells.map({cell: None if word in MISSING else word for cell, word in tidy.items()})
        if allowed is not None:
            self.check(cells, cells.isin(allowed), " or ".join(allowed))
        return cells

    def numbers(self, name: str, unit: str = "", gaps: bool = False) -> pd.Series:
        """A column of numbers, each of which may end in `unit`. With `gaps`, an empty cell is NaN and no error."""
        cells = self.words(name)
        bare = cells.fillna("").str.removesuffix(unit) if unit else cells
        values = pd.to_numeric(bare, errors="coerce").astype(float)
        self.check(cells, np.isfinite(values) | (cells.isna() & gaps), "a plain number, such as 1234.5")
        return values

    def check(self, cells: pd.Series, good: pd.Series, expected: str) -> None:
        if not good.all():
            line = good.idxmin()
            found = "is empty" if pd.isna(cells[line]) else f"holds {str(cells[line])!r}"
            raise DataError(f"{self.path}, line {line}: column {cells.name} {found}, where it needs {expected}.")
