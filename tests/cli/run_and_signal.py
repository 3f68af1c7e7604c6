"""Run ``rids``, and raise a signal as a function is called for the Nth time. Under torchrun, only the last rank does.

Usage: run_and_signal.py SIGNAL FUNCTION N ARGUMENTS...
"""

import os
import pkgutil
import signal
import sys
from itertools import count

from rids_torch.cli import main

signal_name, function, fatal_call, *arguments = sys.argv[1:]
owner_name, attribute = function.rsplit(".", 1)
owner, calls = pkgutil.resolve_name(owner_name), count(1)
original = getattr(owner, attribute)


def counted(*args, **kwargs):
    if next(calls) == int(fatal_call):
        signal.raise_signal(signal.Signals[signal_name])
    return original(*args, **kwargs)


if int(os.environ.get("RANK", 0)) == int(os.environ.get("WORLD_SIZE", 1)) - 1:
    setattr(owner, attribute, counted)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
main(arguments)
