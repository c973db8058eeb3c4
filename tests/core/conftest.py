import numpy as np
import pytest

from ldjt import _core


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(autouse=True)
def _restore_threads():
    before = _core.threads()
    yield
    _core.set_threads(before)
