"""How the command ends: every failure is one line on standard error, and a status."""

import os
import re
import signal
import sys
from typing import Any, NoReturn

import click

from keystore._cli.remote import without_passwords
from keystore._cli.terminal import note
from keystore._errors import CorruptionError, Error
from keystore._storage import system

FAILED = 1
INTERRUPTED = 130

# The library words its errors for programmers. These put them in the command line's terms.
_REWORDINGS = {
    r"[;,:] open it with readonly=True": "",
    r"read it with readonly=True, lock=False": "read it with --no-lock",
    r"lock=False needs readonly=True": "--no-lock is only for reading",
    r" has (key|value)s=('\w+', not '\w+')": r" has --\1-type \2",
    r" has (key|value)_codec=": r" has --\1-codec ",
    r"\bcompact\(value_codec=[^)]*\)": "`keystore compact --value-codec`",
    r"create it with ttl=.*": "give it one with `keystore ttl --set inf`",
    r" has ttl=(\S+), not (\S+); set_ttl.*": r" has the ttl \1; `keystore ttl --set \2` changes it",
    r"a value is not JSON: Out of range float values.*?(?=;|$)": (
        "a json value cannot hold NaN or Infinity, nor a number as large as 1e309; "
        "--value-type str keeps such a value as text, in a new table"
    ),
}
_SALVAGE = "For a damaged store, `keystore salvage DB NEW` gets out what is left"
# Python's `json` recurses. With this limit, any value that a program could store under the
# default limit can also be dumped and restored, though a dump nests it one level deeper.
_RECURSION_LIMIT = 3000


class KeyNotFound(click.ClickException):
    """Has its own status, so that a script can tell a missing key from a failure."""

    exit_code = 3


class Program(click.Group):
    """A group of commands that reports errors without a traceback or a usage text."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *args: Any, **options: Any) -> NoReturn:
        options["standalone_mode"] = False
        options["windows_expand_args"] = False  # a key may hold * or ~
        # Python has None for a stream that the shell closed.
        for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
            if getattr(sys, name) is None:
                setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
        system.prepare_standard_streams()
        # Make `kill` raise, as Ctrl-C does, so that a half-built store is removed.
        previous = {number: signal.signal(number, _stop) for number in system.STOP_SIGNALS}
        recursion_limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(recursion_limit, _RECURSION_LIMIT))
        try:
            sys.exit(super().main(*args, **options))
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except click.ClickException as error:
            _fail(error.format_message(), error.exit_code)
        except click.Abort:
            _fail("interrupted", INTERRUPTED)
        except CorruptionError as error:
            _fail(f"{_reworded(str(error))}. {_SALVAGE}")
        except Error as error:
            _fail(_reworded(str(error)))
        except OSError as error:
            _discard_output()
            cause = error.strerror or str(error)
            _fail(f"{os.fsdecode(error.filename)}: {cause}" if error.filename else cause)
        except MemoryError:
            _fail("out of memory")
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
            sys.setrecursionlimit(recursion_limit)

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except OSError as error:
            if not system.is_broken_pipe(error):
                raise
            _discard_output()  # the reader has all it wants, as in `scan | head`
        except KeyboardInterrupt:
            raise click.Abort from None


def _stop(number: int, frame: object) -> NoReturn:
    sys.exit(128 + number)


def _reworded(message: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message


def _fail(message: str, status: int = FAILED) -> NoReturn:
    note(without_passwords(message))
    sys.exit(status)


def _discard_output() -> None:
    """If standard output is broken, redirect it. Else Python's flush at exit prints a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
