"""Takes the columns of a pandas data frame."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from ldjt.errors import EvidenceError
from ldjt.io.tables.grid import Column, Grid, clean
from ldjt.io.tables.layout import Layout

if TYPE_CHECKING:
    from pandas import DataFrame


def flatten(frame: DataFrame) -> tuple[DataFrame, list[str]]:
    """The frame with its named index as columns, and its header.

    A column `("Test", 3)`, as `pivot` makes it, is headed `Test@3`.
    """
    if not all(hasattr(frame, name) for name in ("columns", "iloc", "index")):
        raise EvidenceError(f"expected a path or a data frame, but got a {type(frame).__name__}")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    labels = (label if isinstance(label, tuple) else (label,) for label in list(frame.columns))
    return frame, [clean("@".join(filter(None, map(_text, label)))) for label in labels]


def frame_grid(frame: DataFrame, layout: Layout) -> Grid:
    """Its rows count from 1."""
    columns = {position: _column(frame.iloc[:, position]) for position in layout.used}
    lines = np.arange(1, len(frame) + 1, dtype=np.int32)
    return Grid(layout.place.file, layout.header, columns, lines)


def _column(series: Any) -> Column:
    try:
        codes, entries = series.factorize(use_na_sentinel=False)
    except TypeError:
        codes, entries = series.map(str).factorize(use_na_sentinel=False)
    cells = zip(entries.tolist(), entries.isna().tolist(), strict=True)
    return Column.of(("" if missing else _text(entry) for entry, missing in cells), codes)


def _text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        # One more digit keeps 1.234 from looking like a thousand and more.
        text = repr(float(value))
        return text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text
    if isinstance(value, date):
        # The missing date, NaT, differs from itself.
        return value.isoformat()[:10] if value == value else ""
    if hasattr(value, "start_time"):
        return _text(value.start_time)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
