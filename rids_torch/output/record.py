"""The entries that ``run.json`` and ``effects.json`` share."""

from __future__ import annotations

import platform
from importlib.metadata import version
from typing import Any

from rids_torch.data.dataset import Dataset
from rids_torch.version import __version__


def versions(*libraries: str) -> dict[str, str]:
    """Return the versions of this package, of Python and of the libraries."""
    return {"rids-torch": __version__, "python": platform.python_version()} | {
        name: version(name) for name in libraries
    }


def input_record(data: Dataset, summary: str) -> dict[str, Any]:
    """Describe what was read. No number of a fit depends on these entries."""
    decisions = [decision.as_dict() for decision in data.decisions]
    return {"time_unit": data.time_unit, "summary": summary, "decisions": decisions}
