"""Writes keystore/_api/overloads.pyi. Run `python -m tests.api.make_overloads` after a change."""

from itertools import product
from pathlib import Path

import keystore
from keystore._types.options import KEY_TYPES, VALUE_TYPES

STUB = Path(keystore.__file__).parent / "_api" / "overloads.pyi"

# The other types' names are their hints.
HINTS = {"tuple": "tuple[Any, ...]", "json": "Any", "msgpack": "Any"}

# Each decorator's call: its first parameter, its other options, and the class that it returns.
CALLS = {
    "types_of_open": ("path: StrPath | None", "_Settings", "Store"),
    "types_of_connect": ("url: str", "_Connection", "Store"),
    "types_of_table": ("name: str", "UntypedOptions", "Table"),
    "types_of_transaction_table": ("name: str", "UntypedOptions", "TransactionTable"),
}

HEAD = """\
# Written by `python -m tests.api.make_overloads`. Do not edit.
# fmt: off
from typing import Any, Literal, Protocol, overload

from typing_extensions import TypeVar, Unpack

from keystore._api.store import Store, StrPath
from keystore._api.table import Table
from keystore._api.transaction import TransactionTable
from keystore._types.options import UntypedOptions

# A type that no option names is bytes, unless the caller's annotation says otherwise.
_K = TypeVar("_K", default=bytes)
_V = TypeVar("_V", default=bytes)

class _Settings(UntypedOptions, total=False):
    readonly: bool
    sync: bool
    lock: bool
    readahead: bool

class _Connection(UntypedOptions, total=False):
    name: str
    replica: StrPath | None
    max_staleness: float
    readonly: bool
    server_timeout: float
    turn_timeout: float
"""


def choices(names, unnamed):
    """For each type, the annotation of the option that chooses it, and its hint."""
    yield "None = ...", unnamed
    for name in names:
        yield f'Literal["{name}"]', HINTS.get(name, name)


def render():
    unknown = ("str | None = ...", "Any")
    pairs = [*product(choices(KEY_TYPES, "_K"), choices(VALUE_TYPES, "_V")), (unknown, unknown)]
    lines = [HEAD]
    for decorator, (first, rest, result) in CALLS.items():
        protocol = f"{'Connect' if 'connect' in decorator else 'Open'}{result}"
        lines.append(f"class {protocol}(Protocol):")
        if result == "TransactionTable":
            lines += [
                "    @overload",
                "    def __call__(self, name: Table[_K, _V]) -> TransactionTable[_K, _V]: ...",
            ]
        for (keys, key), (values, value) in pairs:
            lines += [
                "    @overload",
                f"    def __call__(self, {first}, *, keys: {keys},",
                f"        values: {values}, **rest: Unpack[{rest}]",
                f"    ) -> {result}[{key}, {value}]: ...",
            ]
        lines.append(f"\ndef {decorator}(function: object) -> {protocol}: ...\n")
    return "\n".join(lines)


if __name__ == "__main__":
    STUB.write_text(render())
