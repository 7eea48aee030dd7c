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

class OpenStore(Protocol):
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: None = ..., **rest: Unpack[_Settings]
    ) -> Store[_K, _V]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["bytes"], **rest: Unpack[_Settings]
    ) -> Store[_K, bytes]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[_K, str]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[_K, int]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[_K, float]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[_K, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: None = ...,
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[_K, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: None = ..., **rest: Unpack[_Settings]
    ) -> Store[bytes, _V]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["bytes"], **rest: Unpack[_Settings]
    ) -> Store[bytes, bytes]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[bytes, str]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[bytes, int]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[bytes, float]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["bytes"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: None = ..., **rest: Unpack[_Settings]
    ) -> Store[str, _V]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["bytes"], **rest: Unpack[_Settings]
    ) -> Store[str, bytes]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[str, str]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[str, int]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[str, float]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: None = ..., **rest: Unpack[_Settings]
    ) -> Store[int, _V]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["bytes"], **rest: Unpack[_Settings]
    ) -> Store[int, bytes]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[int, str]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[int, int]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[int, float]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: None = ..., **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], _V]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["bytes"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[_Settings]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, path: StrPath | None, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[_Settings]
    ) -> Store[Any, Any]: ...

def types_of_open(function: object) -> OpenStore: ...

class ConnectStore(Protocol):
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: None = ..., **rest: Unpack[_Connection]
    ) -> Store[_K, _V]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["bytes"], **rest: Unpack[_Connection]
    ) -> Store[_K, bytes]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["str"], **rest: Unpack[_Connection]
    ) -> Store[_K, str]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["int"], **rest: Unpack[_Connection]
    ) -> Store[_K, int]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["float"], **rest: Unpack[_Connection]
    ) -> Store[_K, float]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["json"], **rest: Unpack[_Connection]
    ) -> Store[_K, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: None = ...,
        values: Literal["msgpack"], **rest: Unpack[_Connection]
    ) -> Store[_K, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: None = ..., **rest: Unpack[_Connection]
    ) -> Store[bytes, _V]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["bytes"], **rest: Unpack[_Connection]
    ) -> Store[bytes, bytes]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["str"], **rest: Unpack[_Connection]
    ) -> Store[bytes, str]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["int"], **rest: Unpack[_Connection]
    ) -> Store[bytes, int]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["float"], **rest: Unpack[_Connection]
    ) -> Store[bytes, float]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["json"], **rest: Unpack[_Connection]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["bytes"],
        values: Literal["msgpack"], **rest: Unpack[_Connection]
    ) -> Store[bytes, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: None = ..., **rest: Unpack[_Connection]
    ) -> Store[str, _V]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["bytes"], **rest: Unpack[_Connection]
    ) -> Store[str, bytes]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[_Connection]
    ) -> Store[str, str]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[_Connection]
    ) -> Store[str, int]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[_Connection]
    ) -> Store[str, float]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[_Connection]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[_Connection]
    ) -> Store[str, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: None = ..., **rest: Unpack[_Connection]
    ) -> Store[int, _V]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["bytes"], **rest: Unpack[_Connection]
    ) -> Store[int, bytes]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[_Connection]
    ) -> Store[int, str]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[_Connection]
    ) -> Store[int, int]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[_Connection]
    ) -> Store[int, float]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[_Connection]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[_Connection]
    ) -> Store[int, Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: None = ..., **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], _V]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["bytes"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, url: str, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[_Connection]
    ) -> Store[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, url: str, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[_Connection]
    ) -> Store[Any, Any]: ...

def types_of_connect(function: object) -> ConnectStore: ...

class OpenTable(Protocol):
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[_K, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, str]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, int]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, float]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> Table[_K, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> Table[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[str, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> Table[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[int, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> Table[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> Table[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[UntypedOptions]
    ) -> Table[Any, Any]: ...

def types_of_table(function: object) -> OpenTable: ...

class OpenTransactionTable(Protocol):
    @overload
    def __call__(self, name: Table[_K, _V]) -> TransactionTable[_K, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, str]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, int]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, float]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: None = ...,
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[_K, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["bytes"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[bytes, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["str"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[str, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["int"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[int, Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], _V]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["bytes"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], bytes]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["str"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], str]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["int"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], int]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["float"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], float]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["json"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: Literal["tuple"],
        values: Literal["msgpack"], **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[tuple[Any, ...], Any]: ...
    @overload
    def __call__(self, name: str, *, keys: str | None = ...,
        values: str | None = ..., **rest: Unpack[UntypedOptions]
    ) -> TransactionTable[Any, Any]: ...

def types_of_transaction_table(function: object) -> OpenTransactionTable: ...
