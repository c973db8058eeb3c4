"""Load the OpenMP runtime so that idle threads sleep.

By default they spin, which slows everything else on a shared machine. The runtime reads its policy
from the environment once, as it is loaded; a choice that the user made there stands.
"""

import importlib
import os

_POLICY = "OMP_WAIT_POLICY"

if _POLICY not in os.environ:
    os.environ[_POLICY] = "passive"
    try:
        importlib.import_module("ldjt._core.runtime")
    finally:
        del os.environ[_POLICY]
