"""Commands whose reader goes away, or which are told to end."""

import os
import signal
import sys

import pytest
from helpers import WORLD

from dolfinx_minimax.cli import terminal


def test_work_goes_on_when_the_reader_has_gone(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)

    def command():
        terminal.say("one")
        terminal.say("two")
        return 0

    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        handler = signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        status = terminal.guarded(command)
        signal.signal(signal.SIGPIPE, handler)
    assert status == 0


@pytest.mark.parallel
def test_sigterm_on_one_rank_ends_all_in_a_word(capsys):
    def command():
        with terminal.fraction_bar("") as progress:
            if WORLD.rank == WORLD.size - 1:
                signal.raise_signal(signal.SIGTERM)
            WORLD.Barrier()
            progress(0.5)
        return 0

    assert terminal.guarded(command) == 143
    assert capsys.readouterr().err == "terminated\n" * (WORLD.rank == 0)
    assert terminal.guarded(lambda: 0) == 0
    with terminal.fraction_bar("") as progress:
        progress(1.0)
