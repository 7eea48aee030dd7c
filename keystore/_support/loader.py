"""Lets `import` find the kernels, which setup.py links into one library."""

from __future__ import annotations

import sys

from keystore._support import library

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
else:
    ModuleSpec = type(library.__spec__)  # without the time that importing `importlib` takes

KERNELS = frozenset(library.names())


class KernelLoader:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in KERNELS:
            return None
        return ModuleSpec(name, self, origin=library.__file__)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return library.create(spec.name, spec)

    def exec_module(self, module: ModuleType) -> None:
        library.execute(module)


# It comes first, so that a file left behind by an older build cannot take a kernel's place.
sys.meta_path.insert(0, KernelLoader())
