"""Writing a fitted model, so that a failure never leaves half a file."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path

from ldjt.errors import LdjtError, Place

_OTHER_FORMATS = (".mln", ".db", ".csv", ".tsv", ".gz")


def check_name(path: str | os.PathLike[str]) -> None:
    """Refuses a name under which .blog text would be read back as something else."""
    name = os.fspath(path)
    for suffix in _OTHER_FORMATS:
        if name.lower().removesuffix(".txt").endswith(suffix):
            raise LdjtError(
                f"a fitted model is written as .blog text, not as {suffix}: "
                "expected a name such as fitted.blog",
                Place(name),
            )


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    target = Path(path)
    if target.exists() and not target.is_file():
        # A pipe or a device must not be replaced by a file.
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
