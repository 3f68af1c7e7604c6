"""Errors, warnings and interruptions as plain lines on standard error."""

from __future__ import annotations

import codecs
import io
import os
import re
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NoReturn

import typer

from rids_torch.errors import InputError, RankError

_LOST_RANK, _BAD_INPUT = 1, 2
_SIGNALLED = 128  # plus the signal's number, as shells report it
_CLOSED_PIPE = _SIGNALLED + 13

# PyTorch has an error class for only some of these, so they are told by their words.
_GPU_IS_FULL = re.compile(r"(CUDA|HIP|MPS)[\w :]* out of memory|_STATUS_ALLOC_FAILED")
_MEMORY_IS_FULL = re.compile(r"DefaultCPUAllocator|std::bad_alloc|Cannot allocate memory")
_SPELLINGS = {"−": "-", "–": "-", "—": "-", "×": "x", "→": "->", "≤": "<=", "≥": ">=", "’": "'", "…": "."}


def rank() -> int:
    """This process's place under torchrun; 0 without it."""
    return int(os.environ.get("RANK", 0)) if "WORLD_SIZE" in os.environ else 0


def _respell(error: UnicodeError) -> tuple[str, int]:
    """The nearest ASCII for a character that a stream cannot encode: o for ő, lambda for λ."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if character in _SPELLINGS:
        spelt = _SPELLINGS[character]
    elif name.startswith("GREEK"):
        spelt = name.split()[-1].lower().replace("lamda", "lambda")
    else:
        spelt = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return spelt or "?", error.start + 1


codecs.register_error("rids-respell", _respell)


def spare_stdout(*, exact: bool) -> None:
    """Let a narrow encoding, such as cp1252, print anything. ``exact`` escapes, so that two names never become one."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace" if exact else "rids-respell")


def say(text: str) -> None:
    print(text, file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    """Every rank tells of its own failure: the first may be the one that died."""
    say(f"rank {rank()}: {message}" if rank() else message)
    raise typer.Exit(status)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    if not rank():
        say(f"warning: {message}")


def plainly(command: Callable[..., None]) -> Callable[..., None]:
    """``command``, with whatever a user can put right turned into one line and an exit status."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        spare_stdout(exact=True)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(**arguments)
                sys.stdout.flush()
            except BrokenPipeError:
                _abandon_stdout()
                raise typer.Exit(_CLOSED_PIPE) from None
            except Exception as error:
                _explain(error)
                raise

    return run


def _explain(error: Exception) -> None:
    """End the program with a message, if a user can put ``error`` right."""
    if shortage := _memory_shortage(error):
        _fail(f"error: {shortage}", _BAD_INPUT)
    if isinstance(error, OSError):
        _abandon_stdout()
    if isinstance(error, InputError | OSError):
        _fail(f"error: {error}", _BAD_INPUT)
    if isinstance(error, RankError):
        _fail(f"error: {error}", _LOST_RANK)


def _memory_shortage(error: BaseException | None) -> str | None:
    """What to say if memory ran out, even where the failure was then blamed on a file, a module or another rank."""
    while error is not None:
        words = str(error) if isinstance(error, RuntimeError) else ""
        if _GPU_IS_FULL.search(words):
            return "out of GPU memory; use a smaller --chunk, fewer genes or regulators, or --device cpu"
        if isinstance(error, MemoryError) or _MEMORY_IS_FULL.search(words):
            return "out of memory; use fewer genes, regulators or samples, or a larger machine or allocation"
        error = error.__cause__
    return None


def _abandon_stdout() -> None:
    """If what is buffered cannot be written, Python would complain of it again on its way out."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    """Ctrl-C, or the SIGTERM of a scheduler or of torchrun, unwinds the work and then gives ``advice``."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    before = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):  # ignored on purpose, or handled outside Python
                before[number] = signal.signal(number, stop)
    try:
        yield
    except BaseException:
        if not received:  # else whatever a library made of the interruption, such as an ImportError
            raise
        _fail(f"stopped: {advice}", _SIGNALLED + received[0])
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
