"""What both commands share: exit statuses, messages, tables and JSON."""

import io
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TextIO

import click

from basisgen.support.errors import BasisWarning, InputError

FAULT, BAD_INPUT, MISSED_TOLERANCE, BROKEN_PIPE = 1, 2, 3, 141

CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 110}

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table.")


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(f"{record.relativeCreated / 1000:7.1f} s  {record.getMessage()}")


def _show_log(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    """Until the command ends."""
    for logger in map(logging.getLogger, ("basisgen", "galerkin") * wanted):
        if not any(isinstance(handler, _Log) for handler in logger.handlers):
            context.call_on_close(partial(logger.setLevel, logger.level))
            context.call_on_close(partial(logger.removeHandler, handler := _Log()))
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)


_VERBOSE = click.Option(
    ["-v", "--verbose"], is_flag=True, expose_value=False, callback=_show_log, help="Say what is being done."
)


def run_command(command: click.Command, name: str, arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status: what its callback returned, or 0 for None."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may hold what the terminal cannot encode
        sys.stdout.reconfigure(errors="replace")
    for each in (command, *getattr(command, "commands", {}).values()):
        if _VERBOSE not in each.params:
            each.params.append(_VERBOSE)
    with warnings.catch_warnings():
        warnings.simplefilter("default", BasisWarning)
        warnings.showwarning = _show_warning
        try:
            status = command.main(arguments, name, standalone_mode=False)
            print(end="", flush=True)
            return status or 0
        except click.exceptions.NoArgsIsHelpError as error:
            return _fail(error.format_message(), BAD_INPUT)
        except click.UsageError as error:
            path = error.ctx.command_path if error.ctx else name
            return _fail(
                f"Error: {' '.join(error.format_message().split())}\nSee `{path} --help`.", BAD_INPUT
            )
        except (InputError, click.ClickException) as error:
            return _fail(f"Error: {error}", BAD_INPUT)
        except MemoryError:
            return _fail("Error: This machine ran out of memory. Ask for less, or free some.", BAD_INPUT)
        except click.Abort as error:  # click's name for Ctrl-C
            raise error.__cause__ or KeyboardInterrupt from None
        except BrokenPipeError:
            _settle(sys.stdout)
            return BROKEN_PIPE
        except OSError as error:
            _settle(sys.stdout)
            place = f" ({error.filename})" if error.filename else ""
            remedy = "Check the space on the disks of the output and of the temporary folder, TMPDIR"
            return _fail(
                f"Error: Cannot read or write{place}: {error.strerror or error}. {remedy}.", BAD_INPUT
            )
        except SystemExit as stop:
            if stop.code != 1:
                raise
            return BROKEN_PIPE  # click's answer to a closed pipe, which must not pass for a fault


def print_json(result: Mapping[str, Any]) -> None:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""
    click.echo(json.dumps(_plain(result), allow_nan=False))


def print_table(columns: Mapping[str, Sequence[Any]], left: Sequence[str] = ()) -> None:
    """Columns under their headings, aligned to the right unless named in `left`. No cell is ever cut."""
    padded = []
    for heading, column in columns.items():
        cells = [heading, *map(str, column)]
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if heading in left else cell.rjust(width) for cell in cells])
    for number, row in enumerate(zip(*padded, strict=True)):
        _echo("  ".join(row).rstrip(), bold=number == 0 or None)


def print_facts(facts: Mapping[str, Any]) -> None:
    """One aligned line for each name and value. A value of None is left out."""
    shown = {name: value for name, value in facts.items() if value is not None}
    width = max(map(len, shown), default=0)
    for name, value in shown.items():
        _echo(f"{name:<{width}}  {value}")


def _echo(line: str, bold: bool | None = None) -> None:
    """The names of a file's groups may hold control characters."""
    line = "".join(letter if letter.isprintable() else "?" for letter in line)
    click.secho(line, bold=bold, reset=bool(bold))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if issubclass(category, BasisWarning) else category.__name__
    _tell(f"{label}: {message}")


def _fail(message: str, status: int) -> int:
    _tell(message)
    return status


def _tell(message: str) -> None:
    with suppress(OSError):  # a full log is no reason to lose a build
        print(message, file=sys.stderr)
    _settle(sys.stderr)


def _settle(stream: TextIO | None) -> None:
    """A stream that cannot be written is sent nowhere, or Python's own last flush would complain."""
    try:
        print(end="", file=stream, flush=True)
    except OSError:
        assert stream is not None
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
