from collections.abc import Sequence
from typing import Self, final

from ldjt._core.aliases import Labels, Table
from ldjt._core.nest import Nested

@final
class Contract(Nested):
    def __new__(
        cls,
        out: Table,
        out_labels: Labels,
        operands: Sequence[Table],
        labels: Sequence[Labels],
        maximum: bool = False,
    ) -> Self: ...
