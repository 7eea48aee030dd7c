"""As posix_permissions.py, for the owners and access lists of Windows.

They are handled in their form as text, which Windows calls SDDL. `SetFileSecurity` stores a list as
it is given, whereas newer calls would mix in what the file inherits from its present folder.
"""

from __future__ import annotations

import sys

assert sys.platform == "win32"

import ctypes
import os
import re
import stat
from contextlib import suppress
from ctypes import byref, wintypes

from keystore._storage.system.windows import checked, is_folder, path_of

_OWNER, _GROUP, _ACCESS_LIST = 1, 2, 4
_SDDL_VERSION = 1
_NOT_SUPPORTED = 1, 50  # the errors of a file system that has no access lists
_HOW_STORED = stat.FILE_ATTRIBUTE_ENCRYPTED | stat.FILE_ATTRIBUTE_COMPRESSED

_security = ctypes.WinDLL("advapi32", use_last_error=True)
_free = ctypes.WinDLL("kernel32").LocalFree


def keep(source: int, target: int) -> bool:
    if (os.fstat(source).st_file_attributes ^ os.fstat(target).st_file_attributes) & _HOW_STORED:
        return False
    try:
        for part in (_OWNER, _GROUP, _ACCESS_LIST):
            if (wanted := _get(source, part)) != _get(target, part):
                # A list stays marked as inherited automatically only if that is requested.
                _set(target, part, re.sub(r"^(D:P?)AI", r"\1ARAI", wanted))
                if _entries(_get(target, part)) != _entries(wanted):
                    return False
    except OSError:
        return False
    return True


def share(source: int, target: int, guard: int | None = None) -> None:
    """The folder `guard` does not matter, as Windows lets anyone pass through a folder."""
    with suppress(OSError):
        wanted = _entries(_get(source, _ACCESS_LIST))
        if wanted.startswith("(") and wanted != _entries(_get(target, _ACCESS_LIST)):
            # The entries become the file's own, and it inherits no others.
            own = re.sub(r"(\(\w+;(?:\w\w)*?)ID", r"\1", wanted)
            rest = re.sub(r"^(\(D;[^)]*\))*", "", own)  # Denials must stay first.
            _set(target, _ACCESS_LIST, f"D:P{own.removesuffix(rest)}{_for_owner(target)}{rest}")


def make_private(folder: int) -> None:
    if owner := _for_owner(folder):
        _set(folder, _ACCESS_LIST, f"D:P{owner}")


def _for_owner(fd: int) -> str:
    """An entry that gives the owner all rights, also to what is made within a folder."""
    owner = _get(fd, _OWNER).removeprefix("O:")
    inherited = "OICI" if is_folder(fd) else ""
    return owner and f"(A;{inherited};FA;;;{owner})"


def _entries(text: str) -> str:
    """An access list without its flags. Any other part stays as it is."""
    return re.sub(r"^D:(P|AI|AR)*", "", text)


def _get(fd: int, part: int) -> str:
    descriptor, size = ctypes.create_string_buffer(1 << 17), wintypes.DWORD()
    if not _security.GetFileSecurityW(path_of(fd), part, descriptor, len(descriptor), byref(size)):
        if ctypes.get_last_error() in _NOT_SUPPORTED:
            return ""
        raise ctypes.WinError(ctypes.get_last_error())
    text = wintypes.LPWSTR()
    convert = _security.ConvertSecurityDescriptorToStringSecurityDescriptorW
    checked(convert(descriptor, _SDDL_VERSION, part, byref(text), None))
    try:
        return text.value or ""
    finally:
        _free(text)


def _set(fd: int, part: int, text: str) -> None:
    descriptor = wintypes.LPVOID()
    convert = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
    checked(convert(text, _SDDL_VERSION, byref(descriptor), None))
    try:
        is_set = _security.SetFileSecurityW(path_of(fd), part, descriptor)
        checked(is_set or ctypes.get_last_error() in _NOT_SUPPORTED)
    finally:
        _free(descriptor)
