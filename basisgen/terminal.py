"""What both commands share: exit statuses, messages, tables and JSON."""

import json
import math
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import click

from basisgen.errors import BasisWarning, InputError

FAULT, BAD_INPUT, MISSED_TOLERANCE, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141

CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 110}

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table.")


def run(command: click.Command, name: str, arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status: what its callback returned, or 0 for None."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", BasisWarning)
        warnings.showwarning = _show_warning
        try:
            status = command.main(arguments, name, standalone_mode=False)
            sys.stdout.flush()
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
        except (click.Abort, KeyboardInterrupt) as error:
            notes = getattr(error.__cause__ or error, "__notes__", [])
            return _fail(" ".join(["Interrupted.", *notes]), INTERRUPTED)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush complains
            return BROKEN_PIPE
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
    """A file's name may hold what the terminal cannot encode, and its groups' names control characters."""
    encoding = sys.stdout.encoding or "utf-8"
    line = "".join(letter if letter.isprintable() else "?" for letter in line)
    click.secho(line.encode(encoding, "replace").decode(encoding), bold=bold, reset=bool(bold))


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
    print(f"{label}: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status
