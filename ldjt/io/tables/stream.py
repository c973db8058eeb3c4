"""Reads a table from a pipe, and hands on each step as soon as it is complete."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ldjt._core import delimited
from ldjt.errors import EvidenceError, Place
from ldjt.io.tables import csvfile
from ldjt.io.tables.clock import Start
from ldjt.io.tables.dates import Calendar
from ldjt.io.tables.grid import Cells, Column, clean
from ldjt.io.tables.interpreter import Context, Interpreter
from ldjt.io.tables.layout import Layout, Note, table_layout
from ldjt.io.tables.lines import LONGEST_LINE, stream_lines, stream_name
from ldjt.model.table import EvidenceTable

if TYPE_CHECKING:
    from ldjt.model.model import Model

Step = tuple[int, list[EvidenceTable]]
# How long to wait for a better header than one in which only a single cell is known.
_PATIENCE = 5


def follow(
    model: Model,
    stream: str | os.PathLike[str] | IO[Any],
    *,
    time: str | None = None,
    start: Start = None,
    every: str | None = None,
    sequence: str | None = None,
    note: Note | None = None,
    calendar: Calendar | None = None,
) -> Follower:
    """Yields each step (from 0) with its evidence, once a later step's row or the end arrives.

    `stream` is an open file, a path or `-`. `calendar` carries on the dates of other tables or
    of a checkpoint; without it or `start`, the first row's date is step 0.
    """
    if sequence is not None:
        raise EvidenceError("--follow reads one run as it happens, so it cannot take --sequence")
    context = Context(model, time, start, calendar.every if calendar else every, None, note)
    if calendar is not None:
        if every not in (None, calendar.every) or (start and context.clock.calendar != calendar):
            raise EvidenceError(
                f"step 0 is already {calendar.label(0)}, with a step every {calendar.every}; "
                "--start and --every must agree with that"
            )
        context.clock.calendar = calendar
    return Follower(context, stream_name(stream), stream_lines(stream))


class Follower:
    """An iterator over complete steps, which also knows their dates."""

    def __init__(self, context: Context, file: str, lines: Iterator[bytes]) -> None:
        self._context, self._file, self._lines = context, file, lines
        self._steps = self._read()

    @property
    def calendar(self) -> Calendar | None:
        """Known from the first step on."""
        return self._context.clock.calendar

    def __iter__(self) -> Follower:
        return self

    def __next__(self) -> Step:
        return next(self._steps)

    def _find_header(self) -> tuple[csvfile.Header, bytes]:
        """The header, and what had to be read beyond it."""
        head, header = b"", None
        for count, line in enumerate(self._lines, 1):
            head += line
            header = csvfile.find_header(head, self._context.words.score, 2)
            sure = (
                header
                and header.score >= 2
                and (header.separator != " " or header.score >= len(header.cells))
            )
            waited = header and header.score and count >= header.line + _PATIENCE
            if sure or waited or count >= csvfile.HEADER_LINES:
                break
        header = csvfile.check_header(header, self._file, self._context.note)
        return header, head[header.body :]

    def _records(
        self, header: csvfile.Header, ahead: bytes
    ) -> Iterator[tuple[int, bytes, list[str]]]:
        """Each row's line, text and cells; no cells if the row is malformed."""
        line, text = header.body_line, b""
        for source in (iter(ahead.splitlines(keepends=True)), self._lines):
            for piece in source:
                text += piece
                if text != piece and b'"' not in piece and len(text) < LONGEST_LINE // 16:
                    continue
                cells, after = [], line + 1
                try:
                    cells, _, after = delimited.record(text, 0, line, header.separator)
                except delimited.Malformed as error:
                    if (
                        error.args[0] == "unclosed"
                        and len(text) < LONGEST_LINE // 16
                        and text[:2] != b"# "
                    ):
                        continue
                yield line, text, cells
                line, text = after, b""
        if text:
            yield line, text, []

    def _read(self) -> Iterator[Step]:
        header, ahead = self._find_header()
        note = self._context.note
        layout = table_layout(
            self._context.words, header.cells, Place(self._file, header.line), note
        )
        if layout.time is None:
            raise layout.refuse(
                "--follow needs a time column and a variable that changes over time; "
                "give other tables with --evidence"
            )
        interpreter, used = Interpreter(self._context, layout), layout.used
        pending: list[bytes] = []
        first_line, step, when, noted = 0, -1, None, False
        for line, text, cells in self._records(header, ahead):
            if (
                text.startswith(b"# ")
                or text.rstrip(b"\r\n") == header.raw
                or (cells and not any(cells))
            ):
                pending.append(b"\n" * text.count(b"\n"))
                continue
            if not cells:
                csvfile.split_rows(text, 0, line, header, layout)
                continue
            short = len(cells) < len(header.cells)
            cells += [""] * (len(header.cells) - len(cells))
            if cells[layout.time] != when or short:
                if csvfile.is_footer({k: clean(cells[k]) for k in used}, layout, short):
                    note(f"{self._file}:{line}: skipped a remark")
                    pending.append(b"\n" * text.count(b"\n"))
                    continue
                row_step = self._step(interpreter, layout, cells[layout.time], line, step)
                when = cells[layout.time]
                if row_step > step:
                    if step >= 0:
                        yield step, [self._table(interpreter, header, pending, first_line)]
                    pending, first_line, step = [], line, row_step
            if short and (not noted or not text.endswith(b"\n") or header.separator == " "):
                csvfile.check_short_row(
                    Place(self._file, line), header, not text.endswith(b"\n"), note
                )
                noted = True
            pending.append(text)
        if step >= 0:
            yield step, [self._table(interpreter, header, pending, first_line)]

    def _step(
        self, interpreter: Interpreter, layout: Layout, cell: str, line: int, current: int
    ) -> int:
        assert layout.time is not None
        cells = Cells(layout.header[layout.time], Column.of([cell]), self._file, np.array([line]))
        clock, times = self._context.clock, interpreter.read_times(cells)
        clock.anchor([times.moments])
        step = int(clock.steps(cells, times.moments)[0])
        if step < 0:
            raise cells.refuse(0, "is no time, and with --follow every row needs one")
        if step < current:
            reached = (
                clock.calendar.label(current)
                if clock.calendar
                else current + clock.start + clock.first_step
            )
            raise cells.refuse(
                0,
                f"is an earlier step than {reached}, which the stream has reached; --follow needs "
                "the rows in order of time, so sort them or run without it",
            )
        return step

    def _table(
        self, interpreter: Interpreter, header: csvfile.Header, rows: list[bytes], line: int
    ) -> EvidenceTable:
        grid, _ = csvfile.split_rows(b"".join(rows), 0, line, header, interpreter.layout)
        table = EvidenceTable()
        interpreter.sheet(grid, interpreter.times(grid)).add_to(table)
        return table
