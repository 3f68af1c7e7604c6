"""Do what ``python ARGUMENTS 2>STDERR`` does, in a process that the ``forked_python`` fixture has forked."""

import os
import runpy
import sys

arguments, stderr = globals()["ARGUMENTS"], globals()["STDERR"]
with open(stderr, "wb") as file:
    os.dup2(file.fileno(), 2)
if arguments[0] == "-m":
    sys.argv = arguments[1:]
    runpy.run_module(arguments[1], run_name="__main__")
else:
    sys.argv = arguments
    runpy.run_path(arguments[0], run_name="__main__")
