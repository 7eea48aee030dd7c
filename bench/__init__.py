"""The benchmarks, which docs/benchmarks.md describes.

To measure another version, set KEYSTORE_SOURCE to a checkout of it whose kernels are built.
"""

import importlib
import os
import sys
from pathlib import Path

if _source := os.environ.get("KEYSTORE_SOURCE"):
    if not Path(_source, "keystore", "__init__.py").is_file():
        sys.exit(f"KEYSTORE_SOURCE: {_source} is not a checkout of keystore")
    sys.path.insert(0, _source)
    importlib.import_module("keystore")
    del sys.path[0]  # that checkout has a bench/ of its own
