"""Messages, progress, signals and exit statuses, under MPI too."""

import contextlib
import errno
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.parallel import largest

_PATIENCE = 5.0  # seconds for the other ranks to meet the same error
_ECHO = 1.0  # seconds that a launcher may take to pass on a signal or a message


def say(message: str) -> None:
    """Print once."""
    if MPI.COMM_WORLD.rank == 0:
        print(message, flush=True)


def progress_bar(**options: Any) -> tqdm:
    """Return a bar that shows only on a terminal, and only for rank 0."""
    return tqdm(disable=True if MPI.COMM_WORLD.rank else None, leave=False, **options)


@contextlib.contextmanager
def fraction_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows on such a bar which fraction of some work is done."""
    with progress_bar(
        total=1.0, desc=title, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    ) as bar:
        yield lambda done: bar.update(done - bar.n)


def guarded(command: Callable[[], int]) -> int:
    """Run a command, and turn its failure on any rank into a message and the end of all."""
    comm = MPI.COMM_WORLD.Dup()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = command()
        comm.Free()
        return status
    except InputError as error:
        status, message = 2, f"error: {error}"
    except ConvergenceError as error:
        status, message = 1, f"error: {error}"
    except OSError as error:
        status, message = 1, f"error: {error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message += ". Make room; a run then goes on from its last checkpoint with --resume"
    except MemoryError:
        status, message = 1, "error: out of memory; use a coarser mesh or more subdomains"
    except KeyboardInterrupt:
        status, message = 128 + signal.SIGINT, "interrupted"
    except Exception:
        status, message = 1, traceback.format_exc()

    meeting, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not (met := meeting.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.rank == 0 or not met:
        print(message, file=sys.stderr, flush=True)
    if not met:
        time.sleep(_ECHO)  # or the launcher may end before it has passed the message on
        MPI.COMM_WORLD.Abort(status)
    comm.Free()
    return status


@contextlib.contextmanager
def deferred_signals() -> Iterator[Callable[[], int]]:
    """Hold back Ctrl-C and SIGTERM. Yields a collective function: which one has come, or 0.

    A second Ctrl-C is not held back.
    """
    received, when = 0, 0.0

    def hold(number: int, frame: object) -> None:
        nonlocal received, when
        if not received:
            received, when = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > when + _ECHO:
            raise KeyboardInterrupt

    numbers = signal.SIGINT, signal.SIGTERM
    handlers = [signal.signal(number, hold) for number in numbers]
    try:
        yield lambda: int(largest(MPI.COMM_WORLD, received))
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        tqdm.write(f"warning: {message}", file=sys.stderr)
