"""signalled.py SIGNAL FUNCTION N ARGUMENTS: run rids, and raise the signal as the function's Nth call begins.

Under torchrun, only the last rank does so.
"""

import os
import pkgutil
import signal
import sys
from itertools import count

from rids_torch.cli import main

name, place, moment, *arguments = sys.argv[1:]
home, attribute = place.rsplit(".", 1)
owner, calls = pkgutil.resolve_name(home), count(1)
original = getattr(owner, attribute)


def counted(*args, **kwargs):
    if next(calls) == int(moment):
        signal.raise_signal(signal.Signals[name])
    return original(*args, **kwargs)


if int(os.environ.get("RANK", 0)) == int(os.environ.get("WORLD_SIZE", 1)) - 1:
    setattr(owner, attribute, counted)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
main(arguments)
