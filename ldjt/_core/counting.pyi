from functools import _lru_cache_wrapper

from numpy.typing import ArrayLike

from ldjt._core.aliases import Integers, Table

__pyx_capi__: dict[str, object]
tilted_factorials: _lru_cache_wrapper[Table]
ranking_table: _lru_cache_wrapper[Integers]

def histograms(n: int, r: int) -> Integers: ...
def log_multinomials(n: int, r: int) -> Table: ...
def rank(histograms: ArrayLike) -> Integers: ...
