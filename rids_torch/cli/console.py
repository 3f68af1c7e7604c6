"""Errors, warnings and interruptions as plain lines on standard error."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NoReturn

import typer

from rids_torch.errors import InputError, RankError

_BAD_INPUT, _CLOSED_PIPE = 2, 141


def rank() -> int:
    """This process's place under torchrun; 0 without it."""
    return int(os.environ.get("RANK", 0)) if "WORLD_SIZE" in os.environ else 0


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
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                command(**arguments)
                sys.stdout.flush()
            except BrokenPipeError:
                _abandon_stdout()
                raise typer.Exit(_CLOSED_PIPE) from None
            except InputError as error:
                _fail(f"error: {error}", _BAD_INPUT)
            except OSError as error:
                _abandon_stdout()
                _fail(f"error: {error}", _BAD_INPUT)
            except MemoryError:
                _fail("error: out of memory; use fewer genes or regulators, or a larger machine", _BAD_INPUT)
            except RankError as error:
                _fail(f"error: {error}", 1)

    return run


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

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    try:
        yield
    except BaseException:
        if not received:  # else whatever a library made of the interruption, such as an ImportError
            raise
        _fail(f"stopped: {advice}", 128 + received[0])
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
