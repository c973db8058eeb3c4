from collections.abc import Iterable
from typing import Any, Self, final

from numpy.typing import NDArray
from typing_extensions import disjoint_base

from ldjt._core.aliases import Integers, Table
from ldjt._core.runtime import Op

@final
class Program:
    def __new__(cls, ops: Iterable[Op]) -> Self: ...
    def run(self, series: Iterable[NDArray[Any]], steps: int) -> None: ...

@disjoint_base
class Pair(Op):
    def __new__(cls, out: Table, table: Table) -> Self: ...

@final
class Copy(Pair): ...

@final
class Accumulate(Pair): ...

@disjoint_base
class Transfer(Op): ...

@final
class Load(Transfer):
    def __new__(cls, out: Table | Integers, series: int) -> Self: ...

@final
class Store(Transfer):
    def __new__(cls, series: int, table: Table) -> Self: ...
