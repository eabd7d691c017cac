"""A long step is announced on a terminal, and nowhere else."""

import io
import sys
import threading

import pytest
from support import WORLD

from mixedflows.runtime.waiting import announced


@pytest.mark.parametrize(
    ("terminal", "after", "said"),
    [(True, 0, "mixedflows is solving ...\n"), (True, 1000, ""), (False, 0, "")],
)
def test_who_is_told(terminal, after, said, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with announced(WORLD, "solving", after):
        timers = [thread for thread in threading.enumerate() if isinstance(thread, threading.Timer)]
        for timer in timers if after == 0 else ():
            timer.join()
    for timer in timers:
        timer.join()
    assert stream.getvalue() == said
