"""What a table is: the part of its record that seldom changes, and the objects that it names."""

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._tables.epoch cimport Epoch

import json
import struct

from keystore._errors import CorruptionError, Error, OptionsError
from keystore._tables import layout
from keystore._types.options import DEFAULTS, KEY_TYPES, VALUE_TYPES
from keystore.codec._values import snapshot

cdef enum:
    OVERHEAD = 8192  # bytes of memory for a table, apart from its snapshots and logs

cdef dict OPTIONAL = {"watermark": "", "survey_run": None, "surveyed": ""}
STRUCTURE = {"id", "epochs", *OPTIONAL}  # the fields that are not options
cdef set FIELDS = {*STRUCTURE, *DEFAULTS}
cdef set EPOCH_FIELDS = {"number", "run", "key_snapshot", "value_snapshot", "fewest_bits"}
cdef dict HINTS = {
    "value_codec": "; compact(value_codec=...) changes it", "ttl": "; set_ttl(...) changes it"
}


def pack(dict fields not None):
    """A schema's JSON. The fields of a move and of a survey may be left out."""
    fields = fields | {name: fields.get(name, default) for name, default in OPTIONAL.items()}
    if fields.get("ttl", 0) is None:
        del fields["ttl"]
    return json.dumps(fields, separators=(",", ":"), default=bytes.hex).encode()


def unpack(bytes packed not None):
    """The fields of a schema. Any that make no sense raise an error of Python's own."""
    fields = json.loads(packed)
    # Epochs that began in format 1 lack the last of their fields.
    epochs = fields["epochs"] = [e | {"fewest_bits": False} | e for e in fields["epochs"]]
    if fields.keys() - {"ttl"} != FIELDS or any([e.keys() != EPOCH_FIELDS for e in epochs]):
        raise ValueError("a field is missing or unknown")
    runs = [epoch["run"] for epoch in epochs]
    numbers = [fields["id"], *runs, *[epoch["number"] for epoch in epochs]]
    numbers += [] if fields["survey_run"] is None else [fields["survey_run"]]
    if not all([type(number) is int and 0 <= number < 2**32 for number in numbers]):
        raise ValueError("a number is out of range")
    if not 1 <= len(set(runs)) == len(runs) <= 2:
        raise ValueError("a table has one epoch, or two different ones")
    return fields


@cython.final
cdef class TableSchema:
    """It never changes: a new epoch or watermark makes a new one."""

    def __cinit__(self, Cursor cursor, str name not None, bytes packed, TableSchema before=None):
        """Epochs that the schema `before` has too are taken from it, with their caches."""
        self.name, self.key, self.packed = name, layout.table_key(name), packed
        self.counted_memory = -1
        table = layout.describe_table(name)
        try:
            self.fields = fields = unpack(packed)
            self.id, self.heap = fields["id"], Heap(layout.heap_prefix(fields["id"]), table)
            self.keys, self.values = KEY_TYPES[fields["keys"]], VALUE_TYPES[fields["values"]]
            self.given_values = self.values
            if "ttl" in fields:
                self.ttl = float("inf") if fields["ttl"] == "inf" else fields["ttl"]
                self.values = VALUE_TYPES["bytes"]
                if not self.ttl > 0:
                    raise ValueError("the ttl is not above 0")
            self.watermark = bytes.fromhex(fields["watermark"])
            self.surveyed = bytes.fromhex(fields["surveyed"])
            if fields["survey_run"] is not None:
                self.survey_run = Run(fields["survey_run"], f"{table}, its sample")
            known = before.epochs if before is not None and before.id == self.id else ()
            self.epochs = tuple([
                find_epoch(known, epoch) or Epoch(cursor, epoch, self.heap, table)
                for epoch in fields["epochs"]
            ])
        except Error:
            raise
        except (ValueError, TypeError, LookupError, OverflowError, struct.error) as error:
            raise CorruptionError(f"the record of {table} is malformed: {error!r}") from None
        self.memory = OVERHEAD + sum([e.kernel.memory + 2 * e.snapshots.size for e in self.epochs])
        self.memory += sum([e.coder.memory for e in self.epochs if e.coder is not None])

    def options(self):
        """In the form that `open` takes."""
        options = {name: self.fields[name] for name in DEFAULTS}
        if self.ttl is not None:
            options["ttl"] = self.ttl
        return options | {"value_codec": snapshot.resolve(options["value_codec"])}

    def require(self, dict options not None):
        """Raise unless the table has these options."""
        for option, value in options.items():
            if value != (recorded := self.fields.get(option)):
                table, hint = layout.describe_table(self.name), HINTS.get(option, "")
                shown = str if option == "ttl" else repr
                raise OptionsError(
                    f"{table} has {option}={shown(recorded)}, not {shown(value)}{hint}"
                )


cdef Epoch find_epoch(tuple epochs, dict fields):
    for epoch in epochs:
        if epoch.fields == fields:
            return epoch
    return None
