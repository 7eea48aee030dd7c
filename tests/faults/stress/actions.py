"""What a worker can do to the store, each with its check."""

import shutil
import time

import keystore
from tests.faults.stress import history
from tests.faults.stress.history import CLOCK


class Worker:
    def __init__(self, board, seat, rng, folder):
        self.board, self.seat, self.rng, self.folder = board, seat, rng, folder

    def _saw(self, n, oldest):
        assert n >= oldest, f"saw commit {n}, after commit {oldest} was acknowledged or read"
        assert n <= self.board.newest(), f"saw commit {n}, which nobody has made"
        self.board.seen[self.seat] = n
        return n

    def _clock(self, mapping, oldest):
        return self._saw(int(mapping[CLOCK]), oldest)

    def _compare(self, found, name, n):
        expected = history.items(name, n)
        wrong = sorted({key for key, _ in set(found) ^ set(expected)})
        assert found == expected, f"table {name!r} is not as commit {n} left it: see {wrong[:5]}"

    def _compare_all(self, txn, n):
        assert txn.tables() == history.TABLES[1:]
        for name in history.TABLES:
            table = txn.table(name)
            if self.rng.random() < 0.5:
                found = list(table.items())
            else:
                found = list(reversed(table.items()))[::-1]
            self._compare(found, name, n)
            assert len(table) == len(found), f"len of table {name!r} is not that of commit {n}"

    # Writing

    def commit(self, db):
        oldest = self.board.oldest()
        with db.transaction(write=True) as txn:
            n = self.board.begun[self.seat] = self._clock(txn, oldest) + 1
            history.write(txn, n)
            if self.rng.random() < 0.02:
                self._compare_all(txn, n)
        self.board.seen[self.seat] = n
        self.board.made[self.seat] += 1

    def burst(self, db):
        """Waking from a sleep interrupts a reader at any point, and commits land meanwhile."""
        time.sleep(0.0002)
        for _ in range(self.rng.choice([2, 2, 2, 3])):
            self.commit(db)

    def roll_back(self, db):
        oldest, txn = self.board.oldest(), db.transaction(write=True)
        history.write(txn, self._clock(txn, oldest) + 1)
        txn[b"never committed"] = b""
        assert txn.ceiling(b"never")[0] == b"never committed"
        txn.rollback()

    def new_epoch(self, db):
        db.table(self.rng.choice(history.TABLES)).new_epoch()

    def compact(self, db):
        db.compact()

    # Reading, in transactions

    def glance(self, db):
        """As short as can be, so that much of a reader's time goes on beginning transactions."""
        oldest = self.board.oldest()
        with db.transaction() as txn:
            n, last = self._clock(txn, oldest), int(txn.table("queue").last()[0])
        assert n == last, f"one transaction shows commits {n} and {last}"

    def look_up(self, db):
        oldest = self.board.oldest()
        with db.transaction() as txn:
            n = self._clock(txn, oldest)
            assert len(txn) == history.length(n), f"len is not that of commit {n}"
            for m in (n - history.WINDOW, n - history.WINDOW + 1, n, n + 1):
                batch, is_live = history.batch(m), n - history.WINDOW < m <= n
                expected = [value if is_live else None for value in batch.values()]
                assert txn.get_many(batch) == expected, f"batch {m} is wrong in commit {n}"

    def scan(self, db):
        oldest = self.board.oldest()
        with db.transaction() as txn:
            self._compare_all(txn, self._clock(txn, oldest))

    def linger(self, db):
        """Keep a snapshot and an iterator while others commit, and this process reads on."""
        oldest = self.board.oldest()
        with db.transaction() as txn:
            n, entries = self._clock(txn, oldest), iter(txn.items())
            first = next(entries)
            while self.board.is_running() and self.board.oldest() < n + 2 * history.WINDOW:
                self.look_up(db)
                time.sleep(0.005)
            self._compare([first, *entries], "", n)
            self._compare_all(txn, n)

    # Reading, by single calls

    def get(self, db):
        self._clock(db, self.board.oldest())

    def get_many(self, db):
        oldest, slots = self.board.oldest(), [history.slot(m) for m in range(history.SLOTS)]
        n, *numbers = map(int, filter(None, db.get_many([CLOCK, *slots])))
        self._saw(n, oldest)
        assert sorted(numbers) == list(range(n + 1)[-history.SLOTS :]), f"{numbers} in commit {n}"

    def count(self, db):
        oldest, length = self.board.oldest(), len(db)
        possible = range(oldest, self.board.newest() + 1)
        assert length in map(history.length, possible), f"len is that of no commit in {possible}"

    def iterate(self, db):
        oldest, reverse = self.board.oldest(), self.rng.random() < 0.5
        found = list(db.range(reverse=reverse).items())[:: -1 if reverse else 1]
        self._compare(found, "", self._clock(dict(found), oldest))

    def verify(self, db):
        db.verify()

    def back_up(self, db):
        oldest, path = self.board.oldest(), self.folder / f"backup {self.seat}"
        db.backup(path)
        with keystore.open(path, readonly=True) as copy, copy.transaction() as txn:
            copy.verify()
            self._compare_all(txn, self._clock(txn, oldest))
        shutil.rmtree(path)
