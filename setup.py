"""Compile every .pyx under keystore/. All other settings are in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

HEADERS = [str(path) for path in Path("keystore").rglob("*.h")]

kernels = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=["."],
        depends=HEADERS,
        # GCC 12's SLP vectorizer can give a sum of comparisons the wrong sign. Clang takes
        # the same flags.
        extra_compile_args=["-O3", "-g0", "-fno-tree-slp-vectorize"],
    )
    for source in sorted(Path("keystore").rglob("*.pyx"))
]

if __name__ == "__main__":  # where Cython's worker processes are spawned, they import this file
    setup(
        ext_modules=cythonize(
            kernels,
            build_dir="build",
            nthreads=os.cpu_count() or 1,
            # Kernels index through pointers and check their own bounds.
            compiler_directives={"language_level": 3, "cdivision": True, "auto_pickle": False},
        ),
        options={"build_ext": {"parallel": True}},
    )
