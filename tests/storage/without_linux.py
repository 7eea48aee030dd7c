"""A pytest plugin that hides the calls that only Linux has, so that their stand-ins are tested:

pytest -p tests.storage.without_linux tests/storage tests/store

Forked children see the same. Programs that a test starts afresh still have the calls.
"""

import fcntl
import os
import shutil
import tempfile

HIDDEN = {
    os: "posix_fallocate fdatasync O_TMPFILE getxattr setxattr listxattr removexattr",
    fcntl: "F_OFD_SETLK F_OFD_SETLKW F_OFD_GETLK",
}

for module, names in HIDDEN.items():
    for name in names.split():
        vars(module).pop(name, None)
# These two looked for the calls when pytest imported them.
tempfile._O_TMPFILE_WORKS = False
shutil._copyxattr = lambda *paths, **options: None


def pytest_configure():
    from keystore._storage import system

    system.LOCK_KINDS_ARE_APART = system.posix.LOCK_KINDS_ARE_APART = False
