"""Reads and positions while the most writes are waiting in the log, and after a bulk load."""

import shutil
from bisect import bisect_left
from pathlib import Path

from bench.engines import Engine, Keystore, KeystoreWaiting
from bench.parts import reads
from bench.parts.writes import held_back
from bench.sets import Contents
from bench.timing import batched, check, drain, gather, timed
from bench.trial import Trial

POINTS = 37  # a prime, so that the points fall at many stages of the sweep's cycle


def _keep_fullest_log(trial: Trial, fullest: Path) -> int:
    """Write in commits of 100, and keep a copy of the state that has the longest log.

    Return its entries.
    """
    entries = trial.data.size - held_back(trial.data.size)
    commits = list(batched(trial.data.pairs(entries, trial.data.size), 100))
    longest = -1, 0
    with trial.scratch(trial.loaded(Keystore, 0, entries).folder) as folder:
        for stretch in batched(commits, -(-len(commits) // POINTS)):
            with Keystore(folder, sync=False) as engine:
                for pairs in stretch:
                    engine.commit(pairs)
                    entries += len(pairs)
                with engine.db.transaction() as txn:  # No public call tells how many writes wait.
                    waiting = sum(part.log.operations for part in txn._view.epochs)
            if waiting > longest[0]:
                longest = waiting, entries
                shutil.copytree(folder, fullest, dirs_exist_ok=True)
    return longest[1]


def _first_positions(trial: Trial, kind: type[Engine], store: Path, contents: Contents) -> None:
    """The first call after opening and one get, and the first after a commit of ten new keys."""
    keys, values = contents = Contents(*map(list, contents))
    questions = reads.questions_on(trial, contents)

    def ask(engine: Engine, measure: str, when: str) -> None:
        asked = questions.round(measure, 0, 1)
        elapsed, found = timed(gather, asked.runs(engine))
        check(kind.name, measure, found, asked.expected)
        trial.add(measure.replace(", µs", f", the first {when}, µs"), kind.name, elapsed * 1e6)

    with trial.scratch(store) as folder:
        for measure in reads.POSITIONS:
            for _ in range(trial.settings.repeats if kind.supports(reads.METHODS[measure]) else 0):
                with kind(folder, sync=False) as engine:
                    drain(engine.gets(keys[:1]))
                    ask(engine, measure, "after opening")
                    new = []
                    for _ in range(10):
                        key = questions.absent()
                        place = bisect_left(keys, key)
                        keys.insert(place, key)
                        values.insert(place, values[0])
                        new.append((key, values[0]))
                    engine.commit(new)
                    ask(engine, measure, "after a commit")


def waiting(trial: Trial) -> None:
    """Reads and positions with the most writes waiting, beside a bulk load of the same pairs."""
    if not trial.among(Keystore):
        return
    with trial.scratch() as fullest:
        entries = _keep_fullest_log(trial, fullest)
        stores = {Keystore: trial.loaded(Keystore, 0, entries).folder, KeystoreWaiting: fullest}
        contents = trial.data.contents(0, entries)
        questions = reads.questions_on(trial, contents)
        measures = [reads.GET, reads.LONE_GET, reads.SEEK, reads.ITEMS, *reads.POSITIONS]
        reads.read(trial, stores, questions, measures)
        for kind, store in stores.items():
            _first_positions(trial, kind, store, contents)
        reads.open_afresh(trial, stores, questions)
