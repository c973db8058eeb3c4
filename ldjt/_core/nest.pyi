from typing_extensions import disjoint_base

from ldjt._core.runtime import Op

@disjoint_base
class Layout: ...

@disjoint_base
class Nested(Op): ...
