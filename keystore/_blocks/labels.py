"""Labels for pages whose bounds are too long for LMDB (see run.pyx).

A new page takes a label between its neighbours'. When none is free, the smallest aligned range
of 2**k labels around it that holds at most 2**(k/2) pages is spread out evenly. This is list
labelling after Bender and others: O(log n) relabelled pages for each new one, amortised.
"""

from keystore._blocks.page import PageView
from keystore._blocks.run import LABEL_SIZE, Run
from keystore._storage.transaction import StorageTransaction

_BITS = 8 * LABEL_SIZE
_STRIDE = 1 << (_BITS // 2)  # a sorted load adds pages at the end, and should not halve the rest


def new_name(
    storage: StorageTransaction, run: Run, stem: bytes, later: bytes
) -> tuple[bytes, bytes]:
    """A free name of `stem` just before the page `later`, and that page's name from now on."""
    earlier = storage.cursor.before(later)
    low = _label(stem, earlier[0] if earlier else b"", -1)
    high = _label(stem, later, 1 << _BITS)
    if high - low > 1:
        return _name(stem, low + min((high - low) // 2, _STRIDE)), later

    labels: list[int] = []
    for bits in range(2, _BITS + 1, 2):
        start = max(low, 0) >> bits << bits
        labels = _labels_in(storage, stem, start, start + (1 << bits))
        if len(labels) < 1 << (bits // 2):
            break
    step = (1 << bits) // (len(labels) + 1)
    places = range(start + step // 2, start + (1 << bits), step)
    below = sum(label <= low for label in labels)
    moves = {label: places[i + (i >= below)] for i, label in enumerate(labels)}
    # In this order no page lands on one that has yet to move.
    for label in [x for x in labels if moves[x] < x] + [x for x in labels[::-1] if moves[x] > x]:
        old, new = _name(stem, label), _name(stem, moves[label])
        record = PageView(old, storage.cursor.get(old) or b"", run.where).renamed(new)
        storage.delete(old)
        storage.put(new, record)
    return _name(stem, places[below]), _name(stem, moves[high]) if high in moves else later


def _name(stem: bytes, label: int) -> bytes:
    return stem + label.to_bytes(LABEL_SIZE, "big")


def _label(stem: bytes, name: bytes, otherwise: int) -> int:
    if len(name) > len(stem) and name.startswith(stem):
        return int.from_bytes(name[len(stem) :], "big")
    return otherwise


def _labels_in(storage: StorageTransaction, stem: bytes, start: int, stop: int) -> list[int]:
    end = _name(stem, stop - 1) + b"\0"
    return [_label(stem, name, 0) for name, _ in storage.between(_name(stem, start), end)]
