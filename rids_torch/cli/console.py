"""Report errors, warnings and interruptions as plain lines on standard error."""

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

_LOST_RANK, _BAD_INPUT = 1, 2  # exit statuses
_SIGNALLED = 128  # plus the signal's number, as shells report it
_CLOSED_PIPE = _SIGNALLED + 13  # SIGPIPE

# PyTorch has an error class for only some of these, so they are recognised by their messages.
_GPU_OUT_OF_MEMORY = re.compile(r"(CUDA|HIP|MPS)[\w :]* out of memory|_STATUS_ALLOC_FAILED")
_CPU_OUT_OF_MEMORY = re.compile(r"DefaultCPUAllocator|std::bad_alloc|Cannot allocate memory")
_ASCII_SYMBOLS = {"−": "-", "–": "-", "—": "-", "×": "x", "→": "->", "≤": "<=", "≥": ">=", "’": "'", "…": "."}


def rank() -> int:
    """Return this process's rank under torchrun, or 0 without it."""
    return int(os.environ.get("RANK", 0)) if "WORLD_SIZE" in os.environ else 0


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """Return the nearest ASCII for a character that a stream cannot encode: o for ő, lambda for λ."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if character in _ASCII_SYMBOLS:
        replacement = _ASCII_SYMBOLS[character]
    elif name.startswith("GREEK"):
        replacement = name.split()[-1].lower().replace("lamda", "lambda")
    else:
        replacement = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return replacement or "?", error.start + 1


codecs.register_error("rids-transliterate", _transliterate)


def set_stdout_errors(*, exact: bool) -> None:
    """Let standard output print any character, even in a narrow encoding such as cp1252.

    Characters are transliterated, or with ``exact`` escaped, so that two gene names never become one.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace" if exact else "rids-transliterate")


def print_stderr(text: str) -> None:
    """Print a line to standard error."""
    print(text, file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    """Print a message and exit. Every rank reports its own failure, since rank 0 may be the one that died."""
    print_stderr(f"rank {rank()}: {message}" if rank() else message)
    raise typer.Exit(status)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if not rank():
        print_stderr(f"warning: {message}")


def with_error_messages(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that errors which a user can fix become one line and an exit status."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        set_stdout_errors(exact=True)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(**arguments)
                sys.stdout.flush()
            except BrokenPipeError:
                _discard_unwritable_stdout()
                raise typer.Exit(_CLOSED_PIPE) from None
            except Exception as error:
                _exit_if_user_error(error)
                raise

    return run


def _exit_if_user_error(error: Exception) -> None:
    """Exit with a message if a user can fix ``error``. Otherwise return."""
    if message := _out_of_memory_message(error):
        _fail(f"error: {message}", _BAD_INPUT)
    if isinstance(error, OSError):
        _discard_unwritable_stdout()
    if isinstance(error, InputError | OSError):
        _fail(f"error: {error}", _BAD_INPUT)
    if isinstance(error, RankError):
        _fail(f"error: {error}", _LOST_RANK)


def _out_of_memory_message(error: BaseException | None) -> str | None:
    """Return a message if ``error``, or any error that caused it, means that memory ran out."""
    while error is not None:
        text = str(error) if isinstance(error, RuntimeError) else ""
        if _GPU_OUT_OF_MEMORY.search(text):
            return "out of GPU memory; use a smaller --chunk, fewer genes or regulators, or --device cpu"
        if isinstance(error, MemoryError) or _CPU_OUT_OF_MEMORY.search(text):
            return "out of memory; use fewer genes, regulators or samples, or a larger machine or allocation"
        error = error.__cause__
    return None


def _discard_unwritable_stdout() -> None:
    """Discard standard output if it cannot be flushed, so that Python does not report that again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    """Turn SIGINT (Ctrl-C) or SIGTERM (a scheduler, torchrun) into a clean exit that prints ``advice``."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):  # ignored on purpose, or handled outside Python
                previous_handlers[number] = signal.signal(number, stop)
    try:
        yield
    except BaseException:
        if not received:  # after a signal, any error counts: a library may turn it into an ImportError
            raise
        _fail(f"stopped: {advice}", _SIGNALLED + received[0])
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
