"""Writes CSV that spreadsheets cannot take for formulas."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from typing import TextIO

from ldjt.io.tables.grid import FORMULA


def write_csv(stream: TextIO, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Writes a table. Numbers stay numbers, and None is an empty cell.

    Text that begins with `=`, `+`, `-` or `@` gets an apostrophe, which the reader takes off.
    """
    writer = csv.writer(stream, lineterminator="\n")
    quoting = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for part in ([header], rows):
        for row in part:
            cells = [_guarded(cell) if isinstance(cell, str) else cell for cell in row]
            # Unquoted, these would read as a comment, or as two cells to a European spreadsheet.
            risky = any(isinstance(cell, str) and _needs_quotes(cell) for cell in cells)
            (quoting if risky else writer).writerow(cells)


def _guarded(text: str) -> str:
    return "'" + text if FORMULA.match(text) else text


def _needs_quotes(text: str) -> bool:
    return ";" in text or "\t" in text or "\r" in text or text.startswith("# ")
