from typing import Self, final

from typing_extensions import disjoint_base

from ldjt._core.aliases import Labels, Table
from ldjt._core.nest import Nested

@disjoint_base
class Binary(Nested): ...

@final
class Power(Binary):
    def __new__(
        cls,
        out: Table,
        out_labels: Labels,
        table: Table,
        table_labels: Labels,
        exponents: Table,
        exponent_labels: Labels,
    ) -> Self: ...

@final
class Divide(Binary):
    def __new__(
        cls, out: Table, out_labels: Labels, a: Table, a_labels: Labels, b: Table, b_labels: Labels
    ) -> Self: ...
