"""The time and the size of a bulk load."""

import lzma
from contextlib import suppress
from functools import partial

from bench.engines import Engine, Keystore, Lmdb, Rocks, RocksSmall, Sqlite
from bench.trial import Trial, bulk_load

SIZE = "Size after a bulk load, bytes an entry"
COUNTERS = "The same with counters as values"
SORTED = "Bulk load of sorted input, µs an entry"
SHUFFLED = "Bulk load in random order, µs an entry"
KEYS_ALONE = "Keys alone, bytes a key"
KEYS, KEY_BYTES = "Keys in the set", "Their mean bytes"

SHUFFLED_KEYS = 1_000_000  # the most that are loaded in random order


def _size(trial: Trial, kind: type[Engine], values: list[bytes]) -> int:
    with trial.scratch() as folder:
        pairs = zip(trial.data.ordered, values, strict=True)
        return bulk_load(kind, folder, pairs, ordered=True).bytes


def _add_sizes(trial: Trial, measure: str, values: list[bytes], *peers: type[Engine]) -> None:
    for kind in trial.among(Keystore):
        trial.add(measure, kind.name, _size(trial, kind, values) / trial.data.size)
    for kind in trial.among(*peers):
        trial.add_peers_size(measure, kind.name, partial(_size, trial, kind, values))


def load(trial: Trial) -> None:
    """Time and size of a bulk load."""
    size = trial.data.size
    for kind in trial.among(Keystore, Lmdb, Rocks, RocksSmall, Sqlite):
        trial.add(SIZE, kind.name, trial.loaded(kind).bytes / size)
    _add_sizes(trial, COUNTERS, trial.data.counters(), Lmdb, Rocks, RocksSmall, Sqlite)
    for kind in trial.among(Keystore, Lmdb, Rocks, RocksSmall, Sqlite):
        trial.add(SORTED, kind.name, trial.loaded(kind).seconds / size * 1e6)

    pairs = list(trial.data.pairs(0, SHUFFLED_KEYS))
    for kind in trial.among(Keystore, Lmdb, Rocks, Sqlite):
        with trial.scratch() as folder:
            elapsed = bulk_load(kind, folder, pairs, ordered=False).seconds
            trial.check(kind, folder, SHUFFLED, 0, len(pairs))
        trial.add(SHUFFLED, kind.name, elapsed / len(pairs) * 1e6)


def _lexindex(keys: list[bytes]) -> int:
    import lexindex

    return lexindex.DictIndex([key.decode() for key in keys], block=1024).serialized_len()


def _marisa(keys: list[bytes]) -> int:
    import marisa_trie

    trie = marisa_trie.BinaryTrie(keys, num_tries=16, cache_size=marisa_trie.TINY_CACHE)
    return len(trie.tobytes())


def _xz(keys: list[bytes]) -> int:
    return len(lzma.compress(b"\n".join(keys), preset=6))


def keys_alone(trial: Trial) -> None:
    """Size with empty values, beside static dictionaries and xz."""
    keys = trial.data.ordered
    trial.add(KEYS, Keystore.name, len(keys))
    trial.add(KEY_BYTES, Keystore.name, sum(map(len, keys)) / len(keys))
    _add_sizes(trial, KEYS_ALONE, [b""] * len(keys), RocksSmall)
    for name, size in {"lexindex": _lexindex, "marisa-trie": _marisa, "xz": _xz}.items():
        if name in trial.settings.families:
            with suppress(UnicodeDecodeError):  # lexindex takes only text
                trial.add_peers_size(KEYS_ALONE, name, partial(size, keys))
