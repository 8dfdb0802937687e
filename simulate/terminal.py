"""What the command shows while it works, and how it ends when it cannot."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import typer
from rich.console import Console
from rich.text import Text

from tightening import InputError, SmpcError
from tightening.storage import json_text

BAD_INPUT, NO_RESULT, INTERRUPTED = 2, 3, 130
QUIET_SECONDS = 2.0  # between progress lines when standard error is not a terminal


class _Progress(logging.Handler):
    """A spinner on a terminal; in a log, a line now and then."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__()
        console = Console(stderr=True)
        self._spinner = stack.enter_context(console.status("working")) if console.is_terminal else None
        self._shown = -QUIET_SECONDS

    def emit(self, record: logging.LogRecord) -> None:
        if self._spinner is not None:
            self._spinner.update(Text(record.getMessage()))
        elif time.monotonic() - self._shown >= QUIET_SECONDS:
            self._shown = time.monotonic()
            print(record.getMessage(), file=sys.stderr)


@contextmanager
def reporting(as_json: bool) -> Iterator[None]:
    """Show progress and warnings on standard error, and turn every failure into a sentence and an exit status."""
    logger = logging.getLogger("sos_smpc")
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = _show_warning
            handler = _Progress(stack)
            logger.setLevel(logging.INFO)
            logger.addHandler(handler)
            stack.callback(logger.removeHandler, handler)
            yield
    except SmpcError as error:
        fail(str(error), BAD_INPUT if isinstance(error, InputError) else NO_RESULT, as_json)
    except KeyboardInterrupt:
        fail("Interrupted. Earlier results are as they were.", INTERRUPTED, as_json)
    except MemoryError:
        fail("Out of memory. Use a lower degree, fewer runs or --stats-only.", BAD_INPUT, as_json)
    except Exception as error:
        fail(f"Internal error ({type(error).__name__}: {error}). Please report it with the input file.", 1, as_json)


def show(as_json: bool, facts: dict[str, Any], *texts: object) -> None:
    print(json_text(facts) if as_json else "\n".join(map(str, texts)))


def fail(message: str, status: int, as_json: bool = False) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    if as_json:
        print(json_text({"error": message}))
    raise typer.Exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
