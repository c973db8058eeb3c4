from typing import Self, final

from typing_extensions import disjoint_base

from ldjt._core.aliases import Integers, Table
from ldjt._core.runtime import Op

@disjoint_base
class Transition(Op): ...

@final
class Expand(Transition):
    def __new__(
        cls, out: Table, counts: Integers, matrices: Table, n: int, maximum: bool = False
    ) -> Self: ...

@final
class Substitute(Transition):
    def __new__(cls, out: Table, weights: Table, matrices: Table, n: int) -> Self: ...
