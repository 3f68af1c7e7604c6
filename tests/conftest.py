import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of public benchmark data."""
    if not os.environ.get("RIDS_DATA"):
        pytest.skip("RIDS_DATA is unset: point it at the public benchmark data (docs/data.md)")
    return Path(os.environ["RIDS_DATA"]).resolve()
