"""A store on a server, where a command takes a folder."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

import keystore
from keystore._errors import Error

GIVEN = "keystore.server"  # the key under which a command's context keeps the flags for a URL

_SECRET = re.compile(r"(postgres(?:ql)?:/+[^\s:/@]*:)\S*(?=@)|(password=)[^\s&]*")


def is_url(argument: str) -> bool:
    return argument.startswith(("postgresql://", "postgres://"))


def without_passwords(message: str) -> str:
    """A usage error quotes the arguments that it did not expect."""
    return _SECRET.sub(r"\1\2***", message) if "postgres" in message else message


class Remote(NamedTuple):
    url: str
    name: str
    replica: str | None

    @classmethod
    def of(cls, url: str, name: str | None, replica: str | None) -> "Remote":
        from keystore._sharing.connect import DEFAULT_NAME

        return cls(url, DEFAULT_NAME if name is None else name, replica)

    @classmethod
    def as_source(cls, url: str) -> "Remote":
        flags = click.get_current_context().meta.get(GIVEN, {})
        return cls.of(url, flags.get("from-name", flags.get("name")), None)

    def __repr__(self) -> str:
        return f"the store {self.name!r}"

    def _connect(self, **options: Any) -> "keystore.Store[Any, Any]":
        store: keystore.Store[Any, Any]
        store = keystore.connect(self.url, name=self.name, replica=self.replica, **options)
        return store

    def is_new(self) -> bool:
        return self.name not in keystore.list_stores(self.url)

    def open_existing(self, write: bool) -> "keystore.Store[Any, Any]":
        return self._connect(readonly=not write or self.is_new())

    @contextmanager
    def open_or_create(self, options: dict[str, Any]) -> Iterator["keystore.Store[Any, Any]"]:
        """A store that was made for a write that then fails is dropped again."""
        from keystore._sharing.connect import SERVER_TIMEOUT
        from keystore._sharing.store import drop

        is_new = self.is_new()
        with self._connect(**options) as store:
            try:
                yield store
            except BaseException:
                if is_new:
                    with suppress(Error):  # Its first commit only made the default table.
                        drop(self.url, self.name, SERVER_TIMEOUT, most_commits=1)
                raise


Place = Path | Remote
