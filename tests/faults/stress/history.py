"""A series of commits in which the whole store is a function of the last one's number.

So any process can tell what a snapshot must hold from one key of it, the clock. Commit n:

- sets the clock, and one of a few slots, to n;
- adds a batch of keys to the default table, and deletes the batch of commit n - WINDOW;
- appends to the table "queue", whose older entries go now and then in one range delete;
- sometimes replaces a large value in the table "large".
"""

from functools import lru_cache
from hashlib import shake_128

CLOCK = b"clock"
TABLES = ["", "large", "queue"]
SLOTS = 8
WINDOW = 40

_STEMS = [b"user/%d/%d", b"https://example.org/%d/page-%d.html", b"%x.%x"]  # to cause new epochs
_QUEUE_STEP = 16
_LARGE_STEP = 25


def slot(n):
    return b"slot %d" % (n % SLOTS)


@lru_cache(4 * WINDOW)
def batch(n):
    """Mostly one key, so that commits come quickly. None for numbers before the first commit."""
    size = 0 if n < 1 else 300 if n % 97 == 0 else 30 if n % 13 == 0 else 1
    stem = _STEMS[n // 150 % len(_STEMS)]
    return {stem % (i * 7919 % 1009, n): b"%d" % (n + i) for i in range(size)}


def large_value(n):
    return shake_128(b"%d" % n).digest(n // _LARGE_STEP % 5 * 3000)


def _queue_start(n):
    return max(n - n % _QUEUE_STEP - _QUEUE_STEP, 0)


def write(txn, n):
    txn[CLOCK] = txn[slot(n)] = b"%d" % n
    txn.update(batch(n))
    for key in batch(n - WINDOW):
        del txn[key]
    txn.table("queue")[b"%012d" % n] = b""
    if n % _QUEUE_STEP == 0:
        txn.table("queue").range(stop=b"%012d" % _queue_start(n)).delete()
    if n % _LARGE_STEP == 0:
        txn.table("large")[b"value"] = large_value(n)


def length(n):
    """Of the default table after commit n."""
    return 1 + min(n + 1, SLOTS) + sum(len(batch(m)) for m in range(n - WINDOW + 1, n + 1))


def items(name, n):
    """A table's entries after commit n, in order. The first commit is number 0."""
    if name == "queue":
        return [(b"%012d" % m, b"") for m in range(_queue_start(n), n + 1)]
    if name == "large":
        return [(b"value", large_value(n - n % _LARGE_STEP))]
    entries = {CLOCK: b"%d" % n} | {slot(m): b"%d" % m for m in range(max(n - SLOTS, 0), n + 1)}
    for m in range(n - WINDOW + 1, n + 1):
        entries |= batch(m)
    return sorted(entries.items())
