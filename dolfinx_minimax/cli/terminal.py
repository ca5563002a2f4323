"""Messages, progress, signals and exit statuses, under MPI too."""

import contextlib
import errno
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn, TextIO

from mpi4py import MPI

from tqdm import tqdm

from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.parallel import largest

_PATIENCE = 5.0  # seconds for the other ranks to meet the same error
_ECHO = 1.0  # seconds that a launcher may take to pass on a signal or a message
_GRACE = 5.0  # seconds for the ranks to reach a point where they can stop together


class _Terminated(BaseException):
    """SIGTERM has come."""


class _Termination:
    """Ends a command on SIGTERM, which PETSc would take for a crash."""

    def __init__(self) -> None:
        self._is_asked = False

    @contextlib.contextmanager
    def handled(self) -> Iterator[None]:
        """Raise on SIGTERM: on one rank at once, and on several at the next :meth:`check`."""
        self._is_asked, handler = False, signal.signal(signal.SIGTERM, self._ask)
        try:
            yield
        finally:
            if self._is_asked:
                signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGTERM, handler)

    def check(self) -> None:
        """Raise on all ranks if any has had the signal. Collective."""
        if largest(MPI.COMM_WORLD, self._is_asked):
            self._end()

    def _ask(self, number: int, frame: object) -> None:
        if self._is_asked:
            return
        self._is_asked = True
        if MPI.COMM_WORLD.size == 1:
            self._end()
        # A rank that left now would strand the others in whatever they do together.
        signal.signal(signal.SIGALRM, self._end)
        signal.setitimer(signal.ITIMER_REAL, _GRACE)

    def _end(self, *details: object) -> NoReturn:
        raise _Terminated


_termination = _Termination()


def say(message: str) -> None:
    """Print once."""
    if MPI.COMM_WORLD.rank == 0:
        _write(message, sys.stdout)


def progress_bar(**options: Any) -> tqdm:
    """Return a bar that shows only on a terminal, and only for rank 0."""
    return tqdm(disable=True if MPI.COMM_WORLD.rank else None, leave=False, **options)


@contextlib.contextmanager
def counting_bar(unit: str) -> Iterator[Callable[[], None]]:
    """Yield a collective function that counts on such a bar, and where SIGTERM ends the work."""
    with progress_bar(unit=unit) as bar:

        def count() -> None:
            _termination.check()
            bar.update()

        yield count


@contextlib.contextmanager
def fraction_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Likewise yield one that shows which fraction of some work is done."""
    with progress_bar(
        total=1.0, desc=title, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    ) as bar:

        def show(done: float) -> None:
            _termination.check()
            bar.update(done - bar.n)

        yield show


def guarded(command: Callable[[], int]) -> int:
    """Run a command, and turn its failure on any rank into a message and the end of all."""
    comm = MPI.COMM_WORLD.Dup()
    try:
        with warnings.catch_warnings(), _termination.handled():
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
    except _Terminated:
        status, message = 128 + signal.SIGTERM, "terminated"
    except Exception:
        status, message = 1, traceback.format_exc()

    meeting, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not (met := meeting.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.rank == 0 or not met:
        _write(message, sys.stderr)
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
        _termination.check()
        yield lambda: int(largest(MPI.COMM_WORLD, received))
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        with tqdm.external_write_mode(sys.stderr):
            _write(f"warning: {message}", sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    """Print a line. If the reader has gone, as ``head`` does, the work goes on in silence."""
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
