"""A table's setup, turned into the objects that read the table."""

from __future__ import annotations

from typing import Any, cast

from keystore._blocks.run import Run
from keystore._errors import Error
from keystore._log.log import SharedLog
from keystore._log.stream import Stream
from keystore._storage.cursor import Cursor
from keystore._tables import layout, snapshots
from keystore._tables.heap import Heap
from keystore._tables.layout import Epoch, Setup
from keystore._tables.route import Home, Route
from keystore._tables.snapshots import Snapshots
from keystore._types.options import DEFAULTS, KEY_TYPES, VALUE_TYPES, Options
from keystore.codec._keys.key_codec import kernel_of
from keystore.codec._values import snapshot

_OVERHEAD = 8192  # bytes of a loaded table, apart from its snapshots and logs


class Loaded:
    """Transactions share one for as long as the setup lasts."""

    def __init__(self, cursor: Cursor, name: str, packed: bytes, before: Loaded | None) -> None:
        """Epochs that `before` has too keep what this process has read of them."""
        self.name, self.key = name, layout.table_key(name)
        self.packed = packed
        self.setup = setup = Setup.unpack(packed)
        self.id = setup.id
        self.heap = Heap(setup.id, layout.describe_table(name))
        known = before._epochs if before is not None and before.id == setup.id else {}
        self._epochs: dict[Epoch, tuple[Snapshots, Home]] = {
            epoch: known.get(epoch) or self._load(cursor, epoch) for epoch in setup.epochs
        }
        self.snapshots = [pair for pair, _ in self._epochs.values()]
        new, *old = homes = [home for _, home in self._epochs.values()]
        types = KEY_TYPES[setup.keys], VALUE_TYPES[setup.values]
        self.route = Route(new, old[0] if old else None, setup.watermark, *types)
        self.memory = _OVERHEAD + sum(home.kernel.memory for home in homes)
        self.memory += sum(2 * pair.size for pair in self.snapshots)
        self.counted_memory = -1  # of logs and page indexes, as the cache of tables was last told

    def _load(self, cursor: Cursor, epoch: Epoch) -> tuple[Snapshots, Home]:
        where = f"{layout.describe_table(self.name)}, epoch {epoch.number}"
        pair = snapshots.load(cursor, epoch, where)
        log = SharedLog(Stream(layout.log_prefix(epoch.run), where))
        codecs = kernel_of(pair.keys), epoch.fewest_bits, pair.values
        return pair, Home(Run(epoch.run, where), log, self.heap, *codecs)

    def options(self) -> Options:
        options: dict[str, Any] = {name: getattr(self.setup, name) for name in DEFAULTS}
        return cast(Options, options | {"value_codec": snapshot.resolve(self.setup.value_codec)})

    def require(self, options: dict[str, str]) -> None:
        for option, value in options.items():
            if value != (recorded := getattr(self.setup, option)):
                hint = "; compact(value_codec=...) changes it" if option == "value_codec" else ""
                table = layout.describe_table(self.name)
                raise Error(f"{table} has {option}={recorded!r}, not {value!r}{hint}")
