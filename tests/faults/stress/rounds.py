"""Rounds in which processes and threads share one store and one core."""

import os
import random
import time
from collections import Counter
from contextlib import ExitStack
from itertools import count, cycle
from typing import NamedTuple

import keystore
from tests.faults.stress import history
from tests.faults.stress.actions import Worker
from tests.faults.stress.board import Board
from tests.limits import shrink_limits
from tests.store.processes import Child, in_child, in_thread

# How often a thread takes each action of `Worker`.
WRITING = {"commit": 200, "burst": 50, "roll_back": 10, "get": 20, "new_epoch": 2, "compact": 1}
GLANCING = {"glance": 3, "get": 1}
READING = dict.fromkeys(["glance", "get", "get_many", "count", "look_up"], 40)
READING |= {"scan": 20, "iterate": 20, "verify": 2, "back_up": 2}
LINGERING = {"linger": 1}


class Process(NamedTuple):
    threads: list[dict[str, int]]
    options: dict[str, bool]
    short_lived: bool = False  # a new process opens the store for every few actions


_READER, _WRITER, _DURABLE = {"readonly": True}, {"sync": False}, {"sync": True}

CASTS = {
    "crowd": [
        Process([WRITING], _WRITER),
        Process([WRITING, WRITING, READING], _WRITER),
        Process([WRITING], _DURABLE, short_lived=True),
        Process([READING, LINGERING], _READER),
        Process([READING], _READER, short_lived=True),
    ],
    # The best odds that commits land just as a reader begins.
    "race": [Process([{"burst": 1}], _WRITER), Process([GLANCING], _READER)],
    # Often nobody has the store open, so locks start afresh and `compact` can replace the file.
    "passers-by": [
        Process([WRITING | {"compact": 20}], _WRITER, short_lived=True),
        Process([WRITING], _DURABLE, short_lived=True),
        Process([READING], _READER, short_lived=True),
    ],
}


class Stress:
    def __init__(self, folder):
        self.tally = Counter()
        self._folder, self._path, self._board = folder, folder / "store", Board(folder / "board")
        with keystore.open(self._path) as db, db.transaction(write=True) as txn:
            history.write(txn, 0)

    def round(self, cast, commits, seed):
        """Run until `commits` more are made. Even seeds run with small limits."""
        self._board.run_until(self._board.oldest() + commits)
        seats = count()
        with ExitStack() as stack:
            children = [
                stack.enter_context(
                    Child(self._live, each, [next(seats) for _ in each.threads], seed)
                )
                for each in CASTS[cast]
            ]
            for child in children:
                self.tally += next(child)
        in_child(self._audit)

    def _audit(self):
        with keystore.open(self._path, readonly=True) as db:
            db.verify()
            Worker(self._board, 0, random.Random(0), self._folder).scan(db)
            n, made = int(db[history.CLOCK]), sum(self._board.made)
        assert n == made, f"{made} commits were acknowledged, but the store holds {n}"

    def _live(self, process, seats, seed):
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        if seed % 2 == 0:
            shrink_limits()
        rng, tally = random.Random(f"{seed} {seats}"), Counter()
        with self._board.stopping_all_on_failure():
            if not process.short_lived:
                return self._visit(process, seats, rng.random(), None)
            while self._board.is_running():
                tally += in_child(self._visit, process, seats, rng.random(), rng.randint(1, 20))
                time.sleep(rng.random() * 0.03)
        return tally

    def _visit(self, process, seats, seed, actions):
        with keystore.open(self._path, **process.options) as db:
            threads = [
                in_thread(self._work, db, weights, seat, seed, actions)
                for weights, seat in zip(process.threads, seats, strict=True)
            ]
            return sum((thread.result() for thread in threads), Counter(process=1))

    def _work(self, db, weights, seat, seed, actions):
        rng, tally = random.Random(seed + seat), Counter()
        worker = Worker(self._board, seat, rng, self._folder)
        plan = rng.choices(list(weights), list(weights.values()), k=actions or 5000)
        with self._board.stopping_all_on_failure():
            for action in plan if actions else cycle(plan):
                if not self._board.is_running():
                    break
                getattr(worker, action)(db)
                tally[action] += 1
        return tally

    @property
    def commits(self):
        return sum(self._board.made)
