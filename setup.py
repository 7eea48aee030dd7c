"""Compile every .pyx under keystore/ into one library. All other settings are in pyproject.toml.

Each .pyx is still a module of its own. keystore/_support/loader.py imports them from the library,
which takes much less time than opening a file for each.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

HEADERS = sorted(Path("keystore").rglob("*.h"))
CORES = os.cpu_count() or 1
# GCC 12's SLP vectorizer can give a sum of comparisons the wrong sign. Without fused multiplication
# and addition, Arm rounds as x86 does. Clang takes the same flags.
FLAGS = ["-O3", "-g0", "-fno-tree-slp-vectorize", "-ffp-contract=off", "-fvisibility=hidden"]
MSVC_FLAGS = ["/std:c11", "/experimental:c11atomics"]
FOR_WINDOWS = sysconfig.get_platform().startswith(("win", "mingw"))
SYSTEM_CALLS = f"keystore/_storage/system/{'windows' if FOR_WINDOWS else 'posix'}.c"


def initializer(module):
    """The name of the C function that starts a module. Cython's own is not unique."""
    return "init_" + module.replace(".", "__")


class BuildLibrary(build_ext):
    def build_extension(self, library):
        kernels = cythonize(
            [
                Extension(".".join(source.with_suffix("").parts), [str(source)])
                for source in sorted(Path("keystore").rglob("*.pyx"))
            ],
            build_dir="build",
            nthreads=CORES,
            # Kernels index through pointers and check their own bounds.
            compiler_directives={"language_level": 3, "cdivision": True, "auto_pickle": False},
        )
        if not getattr(self.compiler, "initialized", True):
            self.compiler.initialize()  # MSVC's, which threads must not do at once
        with ThreadPoolExecutor(CORES) as pool:
            library.extra_objects = list(pool.map(self.compile_kernel, kernels))
        library.extra_objects.append(self.compile(SYSTEM_CALLS))
        library.libraries = ["advapi32"] if FOR_WINDOWS else []
        listing = "".join(f'KERNEL("{k.name}", {initializer(k.name)})\n' for k in kernels)
        Path(self.build_temp, "kernels.inc").write_text(listing)
        library.include_dirs = [self.build_temp]
        library.depends = [str(Path(self.build_temp, "kernels.inc"))]
        super().build_extension(library)

    def compile_kernel(self, kernel):
        (source,) = kernel.sources
        rename = f"PyInit_{kernel.name.rpartition('.')[2]}", initializer(kernel.name)
        return self.compile(source, rename)

    def compile(self, source, *macros):
        """Return its object file, which is made again only if it is out of date."""
        target = Path(*self.compiler.object_filenames([source], output_dir=self.build_temp))
        changed = max(path.stat().st_mtime for path in (Path(source), Path(__file__), *HEADERS))
        if self.force or not target.exists() or target.stat().st_mtime < changed:
            flags = MSVC_FLAGS if self.compiler.compiler_type == "msvc" else FLAGS
            self.compiler.compile([source], self.build_temp, [*macros], ["."], extra_postargs=flags)
        return str(target)


if __name__ == "__main__":  # where Cython's worker processes are spawned, they import this file
    setup(
        ext_modules=[Extension("keystore._support.library", ["keystore/_support/library.c"])],
        cmdclass={"build_ext": BuildLibrary},
    )
