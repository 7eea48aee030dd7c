"""A model of a file system that promises no more than POSIX does.

Each file and folder has a flushed state, and a list of changes made since. A power cut keeps any
of those changes and loses the others, so a later one may outlive an earlier one. Only two things
are atomic: writing one sector, and a rename within one folder. Flushing a file does not flush
its name, and an O_DSYNC write flushes nothing but its own sectors.
"""

from enum import IntEnum
from typing import NamedTuple

SECTOR = 512


class Kind(IntEnum):
    CREATE = 0  # data: the path, or nothing for a nameless file
    MKDIR = 1  # data: the path
    LINK = 2  # data: a further path for the inode
    REMOVE = 3  # data: the path
    RENAME = 4  # data: both paths, with a zero byte between
    WRITE = 5  # number: the offset
    RESIZE = 6  # number: the new size
    FLUSH = 7
    FLUSH_WRITE = 8  # the inode's last write was synchronous, and has returned
    NOTE = 9  # no call, but the scenario's word on what it is doing. data: a pickle


class Event(NamedTuple):
    kind: Kind
    inode: int
    number: int
    data: bytes


class Write(NamedTuple):
    sectors: dict[int, bytes]  # by offset, each whole and as it was after the write

    def apply(self, content):
        for offset, sector in self.sectors.items():
            content.extend(bytes(max(offset - len(content), 0)))
            content[offset : offset + len(sector)] = sector


class Resize(NamedTuple):
    size: int

    def apply(self, content):
        content[self.size :] = bytes(max(self.size - len(content), 0))


class Naming(NamedTuple):
    entries: dict[str, int | None]  # the node that each name now has, or None if it is removed

    def apply(self, content):
        for name, node in self.entries.items():
            if node is None:
                content.pop(name, None)
            else:
                content[name] = node


class Disk:
    """Follows a run's events. Files and folders are numbered nodes, since inodes get reused."""

    def __init__(self, root_inode):
        self._nodes = {root_inode: 0}
        self._current = [{}]  # each node as the process sees it: a bytearray, or a dict of names
        self._flushed = [{}]
        self._pending = []  # (node, change), oldest first

    def moment(self):
        return Moment(tuple(self._flushed), tuple(self._pending))

    def follow(self, event):
        kind, inode, number, data = event
        if kind in (Kind.CREATE, Kind.MKDIR):
            self._nodes[inode] = len(self._current)
            for states in (self._current, self._flushed):
                states.append({} if kind == Kind.MKDIR else bytearray())
        if kind in (Kind.CREATE, Kind.MKDIR, Kind.LINK, Kind.REMOVE):
            if data:
                folder, name = self._find(data)
                node = None if kind == Kind.REMOVE else self._nodes[inode]
                self._change(folder, Naming({name: node}))
        elif kind == Kind.RENAME:
            self._rename(*data.split(b"\0"))
        elif kind == Kind.WRITE:
            self._write(self._nodes[inode], number, data)
        elif kind == Kind.RESIZE:
            self._change(self._nodes[inode], Resize(number))
        elif kind == Kind.FLUSH:
            node = self._nodes[inode]
            self._flushed[node] = self._current[node].copy()
            self._pending = [each for each in self._pending if each[0] != node]
        elif kind == Kind.FLUSH_WRITE:
            self._flush_last_write(self._nodes[inode])

    def _find(self, path):
        *folders, name = path.decode().split("/")[1:]
        node = 0
        for folder in folders:
            node = self._current[node][folder]
        return node, name

    def _change(self, node, change):
        change.apply(self._current[node])
        self._pending.append((node, change))

    def _rename(self, source, target):
        (old_folder, old), (new_folder, new) = self._find(source), self._find(target)
        node = self._current[old_folder][old]
        if old_folder == new_folder:
            self._change(new_folder, Naming({old: None, new: node}))
        else:
            self._change(old_folder, Naming({old: None}))
            self._change(new_folder, Naming({new: node}))

    def _write(self, node, offset, data):
        content, end = self._current[node], offset + len(data)
        if end > len(content):  # the new size can reach the disk without the data
            self._change(node, Resize(end))
        content[offset:end] = data
        starts = range(offset - offset % SECTOR, end, SECTOR)
        self._pending.append((node, Write({at: bytes(content[at : at + SECTOR]) for at in starts})))

    def _flush_last_write(self, node):
        last = next(change for owner, change in reversed(self._pending) if owner == node)
        self._flushed[node] = self._flushed[node].copy()
        last.apply(self._flushed[node])
        end, pending = max(at + len(sector) for at, sector in last.sectors.items()), []
        for owner, change in self._pending:  # none of which may now undo that write
            if owner == node and isinstance(change, Resize):
                if change.size <= end:
                    continue
            elif owner == node:
                change = Write({k: v for k, v in change.sectors.items() if k not in last.sectors})
                if not change.sectors:
                    continue
            pending.append((owner, change))
        self._pending = pending


class Moment(NamedTuple):
    flushed: tuple
    pending: tuple

    def files(self, kept):
        """What is there if `kept` of the pending changes survive: paths, with None for folders."""
        changed = {node: self.flushed[node].copy() for node in {node for node, _ in kept}}
        for node, change in kept:
            change.apply(changed[node])

        def walk(folder, prefix):
            for name, node in sorted(folder.items()):
                content = changed.get(node, self.flushed[node])
                if isinstance(content, dict):
                    yield prefix + name, None
                    yield from walk(content, f"{prefix}{name}/")
                else:
                    yield prefix + name, content

        return dict(walk(changed.get(0, self.flushed[0]), ""))


# What a cut may do with the pending changes. Each returns those that survive.


def all_lost(pending, rng):
    return ()


def only_the_newest_kept(pending, rng):
    return pending[-1:]


def only_names_kept(pending, rng):
    return [each for each in pending if isinstance(each[1], Naming)]


def stopped_in_order(pending, rng):
    count = rng.randint(0, len(pending))
    return [*pending[:count], *torn(pending[count : count + 1], rng)]


def one_lost(pending, rng):
    lost = rng.randrange(len(pending) or 1)
    return pending[:lost] + pending[lost + 1 :]


def some_lost(pending, rng):
    share = rng.random()
    return [each for each in pending if rng.random() < share]


def torn(pending, rng):
    share, kept = rng.choice([0.1, 0.5, 0.9]), []
    for node, change in pending:
        if isinstance(change, Write):
            sectors = {at: data for at, data in change.sectors.items() if rng.random() < share}
            kept.append((node, Write(sectors)))
        elif rng.random() < share:
            kept.append((node, change))
    return kept


EXTREME_FATES = [all_lost, only_the_newest_kept, only_names_kept]
RANDOM_FATES = [stopped_in_order, one_lost, some_lost, torn]
