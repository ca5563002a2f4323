"""Which commands and flags there are."""

import argparse
import contextlib
import importlib.metadata
import io
import signal
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_minimax._platform import missing_compiler
from dolfinx_minimax.certification.noise import KINDS
from dolfinx_minimax.cli import commands, looking_back, terminal
from dolfinx_minimax.cli.check import check


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 for any other failure."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would take a closed pipe for a crash
    with contextlib.ExitStack() as silence:
        if MPI.COMM_WORLD.rank:
            silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    return terminal.guarded(lambda: _call(command, options))


def _call(command: Callable[..., int], options: dict[str, Any]) -> int:
    """Run a command, and put a failure to compile in one line if there is no compiler."""
    try:
        return command(**options)
    except Exception as error:
        files = [Path(frame.filename).name for frame in traceback.extract_tb(error.__traceback__)]
        if "jit.py" in files and (advice := missing_compiler()):
            raise OSError(advice) from None
        raise


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dolfinx-minimax",
        description="Estimates where a pollutant is, and how wrong that can be at worst. "
        "Every command also runs under mpiexec.",
    )
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        version = importlib.metadata.version("dolfinx-minimax")
        parser.add_argument("--version", action="version", version=version)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def bare(command: Callable[..., int]) -> argparse.ArgumentParser:
        summary = command.__doc__
        sub = subparsers.add_parser(command.__name__, help=summary, description=summary)
        sub.set_defaults(command=command)
        return sub

    def add(command: Callable[..., int], *, takes_case: bool = True) -> argparse.ArgumentParser:
        sub = bare(command)
        if takes_case:
            sub.add_argument("case_file", type=Path, metavar="CASE.toml")
            sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for results")
            flag(sub, "--overwrite", "replace earlier results in DIR")
        else:
            sub.add_argument("folder", type=Path, metavar="DIR")
        return sub

    def flag(sub: argparse.ArgumentParser, name: str, meaning: str) -> None:
        sub.add_argument(name, action="store_true", help=meaning)

    add(commands.init, takes_case=False)
    checking = bare(check)
    checking.add_argument("case_file", type=Path, metavar="CASE.toml")
    checking.add_argument(
        "--out", type=Path, metavar="DIR", help="for the map; default: beside the case"
    )
    run = add(commands.run)
    flag(run, "--resume", "go on from the checkpoint in DIR, or begin if there is none")
    flag(run, "--no-spread", "compute the estimate only, which is faster")
    certify = add(commands.certify)
    certify.add_argument(
        "--at", nargs="+", action="extend", metavar="TIME", help="times or dates; default: the end"
    )
    certify.add_argument(
        "--every", type=int, metavar="STEPS", help="also from start to end, at this spacing"
    )
    flag(certify, "--map", "also bound every node at the last time, for ParaView")
    flag(certify, "--worst-case", "also write the errors that attain each bias, for ParaView")
    flag(certify, "--correlated-noise", "allow any correlation between the readings' noise")
    certify.add_argument(
        "--confidence", type=float, help="of each end of an interval; default: 0.95"
    )
    certify.add_argument("--noise", choices=KINDS, help="its distribution; default: any")
    flag(certify, "--tight", "search for the narrowest intervals; Ctrl-C keeps what it has found")
    certify.add_argument("--seconds", type=float, help="the time for that search; default: 600")
    flag(certify, "--exceedance", "also say whether a limit is passed at any time, and how soon")
    flag(certify, "--resume", "go on from the last certificate in DIR, and replace it")
    add(commands.fit)
    add(looking_back.smooth)
    add(looking_back.locate)
    plot = add(commands.plot, takes_case=False)
    plot.add_argument("--at", metavar="TIME", help="the time or date to picture; default: the end")
    flag(plot, "--no-animation", "leave out the animation, which takes longest")
    return parser
