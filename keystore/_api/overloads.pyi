# Written by `python -m tests.api.make_overloads`. Do not edit.
# fmt: off
from typing import Any, Literal, Protocol, overload

from typing_extensions import Unpack

from keystore._api.store import Store, StrPath
from keystore._api.table import Table
from keystore._api.transaction import TransactionTable
from keystore._types.options import Codecs

class _Settings(Codecs, total=False):
    readonly: bool
    sync: bool
    lock: bool
    readahead: bool

class OpenStore(Protocol):
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["bytes"] | None = ..., **rest: Unpack[_Settings]
    ) -> Store[bytes, bytes]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[bytes, str]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[bytes, int]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[bytes, float]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["bytes"] | None = ...,
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[_Settings]
    ) -> Store[str, bytes]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[str, str]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[str, int]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[str, float]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[_Settings]
    ) -> Store[int, bytes]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[int, str]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[int, int]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[int, float]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, path: StrPath, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[_Settings]
    ) -> Store[Any, Any]: ...

def types_of_open(function: object) -> OpenStore: ...

class OpenTable(Protocol):
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> Table[bytes, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> Table[bytes, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> Table[bytes, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> Table[bytes, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> Table[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> Table[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> Table[str, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> Table[str, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> Table[str, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> Table[str, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> Table[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> Table[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> Table[int, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> Table[int, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> Table[int, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> Table[int, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> Table[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> Table[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> Table[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[Codecs]
    ) -> Table[Any, Any]: ...

def types_of_table(function: object) -> OpenTable: ...

class OpenTransactionTable(Protocol):
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"] | None = ...,
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> TransactionTable[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> TransactionTable[str, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> TransactionTable[str, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> TransactionTable[str, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> TransactionTable[str, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> TransactionTable[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> TransactionTable[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> TransactionTable[int, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> TransactionTable[int, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> TransactionTable[int, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> TransactionTable[int, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> TransactionTable[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> TransactionTable[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["bytes"] | None = ..., **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[Codecs]
    ) -> TransactionTable[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[Codecs]
    ) -> TransactionTable[Any, Any]: ...

def types_of_transaction_table(function: object) -> OpenTransactionTable: ...
