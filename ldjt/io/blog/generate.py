"""Has lark compile each grammar into LALR tables: `python -m ldjt.io.blog.generate`.

Importing lark and compiling a grammar take longer than most runs, so the tables are kept as source.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

GRAMMARS = [Path(__file__).parents[1] / name / "grammar.lark" for name in ("blog", "mln")]


def source(grammar: Path) -> str:
    """The module that holds the tables of a grammar, as `lalr.Parser` reads them."""
    from lark import Lark
    from lark.parsers.lalr_analysis import Shift

    lark: Any = Lark(grammar.read_text(encoding="utf-8"), parser="lalr", lexer="contextual")
    table = lark.parser.parser._parse_table
    spelling = {terminal.name: terminal.pattern.value for terminal in lark.terminals}
    rules: dict[Any, int] = {}
    # Lark numbers its states differently in every run.
    order = [table.start_states["start"]]
    states = []
    for state in order:
        row = {}
        named = {
            spelling.get(symbol, symbol if symbol.isupper() else f"<{symbol}>"): action
            for symbol, action in table.states[state].items()
        }
        for symbol, (action, target) in sorted(named.items()):
            if action is Shift:
                if target not in order:
                    order.append(target)
                row[symbol] = order.index(target)
            else:
                row[symbol] = ~rules.setdefault(target, len(rules))
        grouped: dict[int, list[str]] = {}
        for symbol, code in row.items():
            grouped.setdefault(code, []).append(symbol)
        states.append([[code, " ".join(symbols)] for code, symbols in grouped.items()])
    accept = order.index(table.end_states["start"])
    data = json.dumps([states, list(map(_rule, rules)), accept], separators=(",", ":"))
    lines = "".join(f"    {data[i : i + 88]!r}\n" for i in range(0, len(data), 88))
    head = '"""Generated from grammar.lark by ldjt.io.blog.generate."""'
    return f"{head}\n\n# fmt: off\nTABLES = (\n{lines})\n"


def _rule(rule: Any) -> list[Any]:
    name = str(rule.origin.name)
    kept = [k for k, s in enumerate(rule.expansion) if not (s.is_term and s.filter_out)]
    passes = rule.options.expand1 and not rule.alias and len(kept) == 1
    kind = "_" if name.startswith("_") else "?" if passes else str(rule.alias or name)
    return [f"<{name}>", len(rule.expansion), kind, kept]


if __name__ == "__main__":
    for path in filter(Path.exists, GRAMMARS):
        path.with_name("tables.py").write_text(source(path), encoding="utf-8")
