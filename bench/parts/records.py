"""Records: values of tens to thousands of bytes that compress."""

from bench.engines import (
    Keystore,
    KeystoreAuto,
    KeystoreZstd,
    Lmdb,
    Rocks,
    RocksDictionary,
    RocksSmall,
    Sqlite,
)
from bench.parts import growth, loads, reads
from bench.timing import batched, seconds
from bench.trial import Trial

KINDS = (Keystore, KeystoreZstd, KeystoreAuto, Lmdb, Rocks, RocksSmall, RocksDictionary, Sqlite)


def records(trial: Trial) -> None:
    """Size, loading and reads with records as values."""
    size, kinds = trial.data.size, trial.among(*KINDS)
    for kind in kinds:
        made = trial.loaded(kind)
        trial.add(loads.SIZE, kind.name, made.bytes / size)
        trial.add(loads.SORTED, kind.name, made.seconds / size * 1e6)
    for kind in trial.among(KeystoreAuto):
        with trial.scratch() as folder:
            with kind(folder, sync=False) as engine:
                commits = batched(trial.data.pairs(0, size), 100)
                elapsed = sum(seconds(engine.commit, pairs) for pairs in commits)
            trial.add(growth.GROWN_SIZE, kind.name, kind.file_bytes(folder) / size)
            trial.add(growth.GROWING, kind.name, elapsed / size * 1e6)
            trial.check(kind, folder, growth.GROWN, 0, size)
    stores = {kind: trial.loaded(kind).folder for kind in kinds}
    questions = reads.questions_on(trial, trial.data.contents(0, size))
    reads.read(trial, stores, questions, [reads.GET, reads.SEEK, reads.ITEMS])
