"""The progress line in a log."""

import sys
import threading

from simulate import terminal
from tightening.common.display import progress


def test_a_stage_that_follows_another_at_once_is_named_while_it_runs(monkeypatch):
    shown = threading.Event()

    class Log:
        def write(self, text):
            if "the long stage" in text:
                shown.set()

        def flush(self):
            pass

    monkeypatch.setattr(terminal, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Log())
    with terminal.reporting(as_json=False):
        progress("a short stage")
        progress("the long stage")
        was_named = shown.wait(60)
    assert was_named
