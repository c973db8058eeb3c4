from typing import Self, final

from typing_extensions import disjoint_base

from ldjt._core.aliases import Integers, Labels, Table
from ldjt._core.nest import Nested

@disjoint_base
class Indexed(Nested): ...

@final
class Gather(Indexed):
    def __new__(
        cls,
        out: Table,
        out_labels: Labels,
        table: Table,
        table_labels: Labels,
        label: int,
        index: Integers,
        index_labels: Labels,
    ) -> Self: ...

@final
class Scatter(Indexed):
    def __new__(
        cls,
        out: Table,
        out_labels: Labels,
        table: Table,
        table_labels: Labels,
        label: int,
        index: Integers,
        index_labels: Labels,
        maximum: bool = False,
    ) -> Self: ...
