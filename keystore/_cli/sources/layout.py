"""What the flags of `load` and `analyze` say about their source."""

from dataclasses import dataclass, fields
from typing import Any

import click

FORMATS = ("lines", "csv", "tsv", "jsonl", "json")

# The flags that go with any source, and those that go with any file.
_FOR_ALL = ("from_table", "key_type", "value_type")
FOR_FILES = ("format", "encoding", "skip")


@dataclass(frozen=True)
class Layout:
    """A field for each flag. None, or an empty tuple, means that the flag was not given."""

    format: str | None = None
    records: str | None = None
    key: tuple[str, ...] = ()
    value: str | None = None
    row: bool | None = None
    delimiter: str | None = None
    header: bool | None = None
    skip: int | None = None
    quotes: bool | None = None
    null: bool | None = None
    encoding: str | None = None
    binary: bool | None = None
    raw: bool | None = None
    from_table: tuple[str, ...] = ()
    key_type: str | None = None
    value_type: str | None = None

    def __post_init__(self) -> None:
        if self.row and self.value is not None:
            raise click.UsageError("pass either --value or --row")
        if self.as_bytes and self.encoding:
            raise click.UsageError("--encoding does not apply to --binary or --raw")

    @property
    def as_bytes(self) -> bool:
        """Whether the file's bytes are kept, instead of being decoded as text."""
        return bool(self.binary or self.raw)

    @property
    def types(self) -> dict[str, Any]:
        """The types that the user asked for, as options of a table."""
        types = {"keys": self.key_type, "values": self.value_type}
        return {name: kind for name, kind in types.items() if kind}

    def allow_only(self, what: str, *flags: str) -> None:
        """Fail if any other flag was given, so that none is ignored. `what` names the format."""
        for name in (field.name for field in fields(self)):
            given = getattr(self, name)
            if given not in (None, ()) and name not in (*flags, *_FOR_ALL):
                flag = f"--no-{name}" if given is False else f"--{name}"
                raise click.UsageError(f"{flag} does not apply to {what}")

    def require_tuples(self, keys: str) -> None:
        """Fail if the key has several columns or fields, and the table's `keys` are no tuples."""
        if len(self.key) > 1 and keys != "tuple":
            raise click.UsageError(f"several --key flags make tuple keys, not {keys} keys")
