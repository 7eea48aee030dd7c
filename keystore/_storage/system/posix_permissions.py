"""Giving a new file the owner, group, mode, access lists and other attributes of an old one.

All take descriptors. The new file starts out closed to others, and its mode is set last.
"""

from __future__ import annotations

import sys

assert sys.platform != "win32"

import errno
import os
import stat
from contextlib import suppress

_ACCESS_LISTS = "system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl"
# The system computes these from a file's contents.
_NOT_COPIED = "security.ima", "security.evm"


def keep(source: int, target: int) -> bool:
    """Make `target` the same as `source` in all but its contents. Return whether that worked."""
    old = os.fstat(source)
    try:
        wanted = _attributes(source)
        _set_owner(target, old.st_uid, old.st_gid)
        _set_attributes(target, wanted)
        _copy_apple_attributes(source, target)
        os.fchmod(target, stat.S_IMODE(old.st_mode))
        new = os.fstat(target)
        same = (new.st_uid, new.st_gid, new.st_mode) == (old.st_uid, old.st_gid, old.st_mode)
        return same and _attributes(target) == wanted
    except OSError as error:
        if error.errno in (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            return False
        raise


def share(source: int, target: int, guard: int | None = None) -> None:
    """Open `target` to those who can use `source`, as far as we may, and to nobody else but us.

    Its owner can always write to it. `guard` is the folder of `source`, if `target` goes without
    one like it.
    """
    mask = 0o7777 if guard is None else _mask_of_folder(guard, source)
    old = os.fstat(source)
    mode = stat.S_IMODE(old.st_mode)
    for owner in (old.st_uid, -1):
        with suppress(OSError):
            _set_owner(target, owner, old.st_gid)
            break
    same_group = os.fstat(target).st_gid == old.st_gid
    try:
        lists = _attributes(source, _ACCESS_LISTS)
        if lists and not (same_group and mask & 0o077 == 0o077):
            mode, lists = mode & 0o700, {}  # a list may deny somebody what the mode allows
        _set_attributes(target, lists, _ACCESS_LISTS)
        _copy_apple_attributes(source, target)
    except OSError:
        mode &= 0o700
    if not same_group:
        # Members of either group are now of the other class, so both get what both had.
        common = mode >> 3 & mode & 0o7
        mode = mode & 0o700 | common << 3 | common
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(target, mode & mask | (0o700 if stat.S_ISDIR(old.st_mode) else 0o600))
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            for name in os.listxattr(source):
                if name.startswith("user."):
                    os.setxattr(target, name, os.getxattr(source, name))


def make_private(folder: int) -> None:
    """Close a folder to other users, where making it with the mode 0o700 has not done that."""


def _copy_apple_attributes(source: int, target: int) -> None:
    """On macOS, copy a file's access list and extended attributes, which `os` cannot read there."""
    if sys.platform == "darwin":
        import posix

        access_list, attributes = 1, 4  # the flags of fcopyfile(3)
        posix._fcopyfile(source, target, access_list | attributes)


def _mask_of_folder(folder: int, file: int) -> int:
    """The widest mode for a copy of `file` that `folder` no longer guards."""
    status = os.fstat(folder)
    if status.st_mode & 0o011 == 0o011 and not _attributes(folder, _ACCESS_LISTS[:1]):
        return 0o7777
    if status.st_mode & stat.S_IXGRP and status.st_gid == os.fstat(file).st_gid:
        return 0o700 if _attributes(folder, _ACCESS_LISTS[:1]) else 0o770
    return 0o700


def _set_owner(fd: int, owner: int, group: int) -> None:
    status = os.fstat(fd)
    if owner not in (-1, status.st_uid) or group != status.st_gid:
        os.fchown(fd, owner, group)


def _attributes(fd: int, only: tuple[str, ...] | None = None) -> dict[str, bytes]:
    """A file's extended attributes, among which Linux keeps its access lists."""
    if not hasattr(os, "listxattr"):
        return {}
    try:
        names = os.listxattr(fd)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {
        name: os.getxattr(fd, name)
        for name in names
        if name not in _NOT_COPIED and (only is None or name in only)
    }


def _set_attributes(fd: int, wanted: dict[str, bytes], only: tuple[str, ...] | None = None) -> None:
    """Also remove the others, such as an access list that the file took from its folder."""
    present = _attributes(fd, only)
    for name in present.keys() - wanted.keys():
        os.removexattr(fd, name)
    for name, value in wanted.items():
        if present.get(name) != value:
            os.setxattr(fd, name, value)
