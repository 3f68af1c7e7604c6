"""The study and the helpers of the tests of ``study/``, since a format is tested by reading a study saved in it."""

import runpy
from pathlib import Path

_shared = runpy.run_path(str(Path(__file__).parents[1] / "study" / "conftest.py"))
plain, write, assert_same = _shared["plain"], _shared["write"], _shared["assert_same"]
