"""The command, run in this process in a folder that holds Russell and Norvig's umbrella model.

Its standard input is the file in.csv.
"""

import io
import json
from pathlib import Path
from typing import NamedTuple

import pytest

from ldjt.cli import main

UMBRELLA = """
param stay = 0.7;
random Boolean Rain(Timestep); random Boolean Umbrella(Timestep);
Rain(@0) ~ Bernoulli(0.5);
Rain(t) ~ Bernoulli(if Rain(Prev(t)) then stay else 1 - stay);
Umbrella(t) ~ Bernoulli(if Rain(t) then 0.9 else 0.2);
query Timestep t. Rain(t);
"""


def _refuse(constant):
    raise ValueError(f"{constant} is not JSON")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def objects(self):
        assert self.status == 0, self.err
        return [json.loads(line, parse_constant=_refuse) for line in self.out.splitlines()]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.blog").write_text(UMBRELLA)
    Path("two.csv").write_text("time,umbrella\n0,yes\n1,yes\n")

    def run(line, *more):
        piped = Path("in.csv").read_bytes() if Path("in.csv").exists() else b""
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
        return Outcome(main([*line.split(), *more]), *capsys.readouterr())

    return run
