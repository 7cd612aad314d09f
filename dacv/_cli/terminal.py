"""What every subcommand shares: messages in place of tracebacks, logging, signals, exit codes."""

import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from dacv._errors import DacvWarning, InputError, RunError

FAILED_RUN, BAD_INPUT, MISSED_GATE = 1, 2, 3

logger = logging.getLogger("dacv")


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that it unwinds as Ctrl-C does."""


def _terminate(*_: Any) -> NoReturn:
    raise Terminated


def describe_failure(error: Exception) -> tuple[int, str]:
    """The exit code and the message for an error."""
    from dacv._storage.locations import redact

    if isinstance(error, InputError | RunError):
        return BAD_INPUT if isinstance(error, InputError) else FAILED_RUN, str(error)
    advice = "Set DACV_DEBUG=1 for the traceback."
    return FAILED_RUN, redact(f"The run failed with {type(error).__name__}: {error}. {advice}")


class _PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        from dacv._results.display.plain import printable

        return printable(super().format(record))


@contextmanager
def _messages() -> Iterator[None]:
    handler = logging.StreamHandler()
    layout = "%(message)s" if sys.stderr.isatty() else "%(asctime)s %(message)s"
    handler.setFormatter(_PlainFormatter(layout, "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DacvWarning)
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class CommandGroup(click.Group):
    """Runs a subcommand, and ends every failure with one message and its exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        earlier = signal.signal(signal.SIGTERM, _terminate)
        try:
            with _messages():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt as interruption:
            click.echo("Stopped. A job with an output continues if it is run again.", err=True)
            ctx.exit(143 if isinstance(interruption, Terminated) else 130)
        except Exception as error:
            if os.environ.get("DACV_DEBUG"):
                raise
            from dacv._results.display.plain import printable

            code, message = describe_failure(error)
            click.echo(f"Error: {printable(message)}", err=True)
            ctx.exit(code)
        finally:
            signal.signal(signal.SIGTERM, earlier)


def show(value: Any, as_json: bool, with_warnings: bool = False) -> None:
    """Print a result. If it was just computed, its warnings have gone to standard error."""
    if as_json:
        click.echo(json.dumps(value.to_dict(), allow_nan=False))
    else:
        click.echo(value.summary() if with_warnings else value._text([]))
