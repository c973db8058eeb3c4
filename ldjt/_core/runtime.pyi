from typing_extensions import disjoint_base

__pyx_capi__: dict[str, object]

@disjoint_base
class Op:
    def run(self) -> None: ...

def threads() -> int: ...
def set_threads(count: int) -> None: ...
