"""Holds the package to its layers: `import`, `cimport`, `include` and C's `#include` all count."""

import posixpath
import re
from graphlib import CycleError, TopologicalSorter
from itertools import product
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "keystore"

# For each folder, its parts from top to bottom. A part may use itself and those after it.
LAYERS = {
    "keystore": [
        "__main__", "_cli", "__init__", "_sharing", "_api", "_admin", "_expiry", "_txn", "_upkeep",
        "_tables", "_heap", "_log", "_blocks", "_types", "_storage", "codec", "_support", "_errors",
    ],
    "keystore.codec": ["__init__", "_keys", "_values", "_coders", "_trees", "_codewords"],
}  # fmt: skip
MAX_LOOSE = 8

DOCSTRING = re.compile(r'""".*?"""', re.DOTALL)
COMMENT = re.compile(r"#(?!\s*include).*")
FROM = re.compile(r"^\s*from\s+([\w.]+)\s+c?import\s+(\([^)]*\)|.*)", re.MULTILINE)
IMPORT = re.compile(r"^\s*c?import\s+(.*)", re.MULTILINE)
INCLUDE = re.compile(
    r'^\s*(?:#\s*include|include|cdef\s+extern\s+from)\s*["<](.+?)[">]', re.MULTILINE
)


def read_package():
    return {
        path.relative_to(PACKAGE.parent).as_posix(): path.read_text(encoding="utf-8")
        for path in PACKAGE.rglob("*")
        if path.suffix in (".py", ".pyi", ".pyx", ".pxd", ".pxi", ".h")
    }


def module_of(path):
    """A module's .pyx, .pxd and .pyi are one. A C header is a module of its own."""
    stem, _, suffix = path.rpartition(".")
    return stem.replace("/", ".") + ("_h" if suffix == "h" else "")


def names_in(text):
    return [part.split()[0] for part in text.strip("()").split(",") if part.strip()]


def uses(path, text, modules):
    """The modules of the package that a file names."""
    text = COMMENT.sub("", DOCSTRING.sub("", text)).replace("\\\n", " ")
    folder = path.split("/")[:-1]
    named = [name for line in IMPORT.findall(text) for name in names_in(line)]
    for source, names in FROM.findall(text):
        if dots := len(source) - len(source.lstrip(".")):
            source = ".".join([*folder[: len(folder) + 1 - dots], source[dots:]]).rstrip(".")
        named += [f"{source}.{name}" for name in names_in(names)]
    for name in named:
        candidates = (name, name.rpartition(".")[0])
        found = [m for c in candidates for m in (c, f"{c}.__init__") if m in modules]
        assert found or name.split(".")[0] != "keystore", f"{path} imports {name}: no such module"
        yield from found[:1]
    for header in INCLUDE.findall(text):
        beside = posixpath.normpath(posixpath.join(*folder, header))
        yield from {module_of(header), module_of(beside)} & modules


def faults(files):
    modules = set(map(module_of, files))
    graph = {module: set() for module in modules}
    running = {module: set() for module in modules}  # without stubs, which may name each other
    for path, text in files.items():
        module = module_of(path)
        used = set(uses(path, text, modules)) - {module}
        graph[module] |= used
        if not path.endswith(".pyi"):
            running[module] |= used
    for folder, order in LAYERS.items():
        inside = {m: m[len(folder) + 1 :] for m in sorted(modules) if m.startswith(f"{folder}.")}
        part = {module: rest.split(".")[0] for module, rest in inside.items()}
        if sum("." not in rest for rest in inside.values()) > MAX_LOOSE:
            yield f"{folder} has more than {MAX_LOOSE} loose modules"
        if unplaced := set(part.values()) - set(order):
            yield f"{folder} has parts in no layer: {sorted(unplaced)}"
            continue
        for module in part:
            for used in sorted(graph[module] & part.keys()):
                if order.index(part[used]) < order.index(part[module]):
                    yield f"{module} uses {used}, which is above it"
    try:
        TopologicalSorter(running).prepare()
    except CycleError as error:
        yield f"a cycle: {' <- '.join(error.args[1])}"


@pytest.mark.skipif(not PACKAGE.is_dir(), reason="needs the source, which a wheel lacks")
def test_the_package_keeps_to_its_layers():
    files = read_package()
    assert "keystore/codec/_keys/kernel.pxd" in files
    assert list(faults(files)) == []


SOUND = {
    "keystore/__init__.py": "from keystore._api.store import Store",
    "keystore/_api/__init__.py": "",
    "keystore/_api/store.py": "from keystore.codec._keys import kernel",
    "keystore/_api/fast.h": '#include "keystore/_support/bits.h"',
    "keystore/codec/_keys/kernel.pyx": "from keystore.codec._trees.splay cimport SplayTree",
    "keystore/codec/_trees/splay.pyx": '"""A tree.\n\nimport keystore\n"""\n# import keystore',
    "keystore/_support/bits.h": "#include <stdint.h>",
}


def test_a_sound_package_has_no_faults():
    assert list(faults(SOUND)) == []


@pytest.mark.parametrize(
    ("suffix", "line"),
    [
        *product(
            ["py", "pyi", "pyx"],
            [
                "import keystore",
                "import os, keystore._api.store as store",
                "from keystore import Store",
                "from keystore._api import (\n    other,  # (a comment)\n    store,\n)",
                "def late():\n    from keystore._api.store import Store",
                "from .._api import store",
                "from .. import _api",
            ],
        ),
        ("pyx", "cimport keystore._api.store"),
        ("pxd", "from keystore._api.store cimport Store"),
        ("pxd", 'cdef extern from "keystore/_api/fast.h" nogil:'),
        ("h", '#include "keystore/_api/fast.h"'),
        ("h", '#  include "../_api/fast.h"'),
    ],
)
def test_an_import_from_a_higher_layer_is_a_fault(suffix, line):
    found = list(faults(SOUND | {f"keystore/_blocks/block.{suffix}": line}))
    assert found
    assert all(re.match(r"keystore._blocks.block\w* uses .* above it", fault) for fault in found)


@pytest.mark.parametrize(
    ("added", "fault"),
    [
        ({"codec/_trees/a.pxd": "from keystore.codec._keys.kernel cimport K"}, "above it"),
        ({"_txn/a.py": "from . import b", "_txn/b.pxd": "cimport keystore._txn.a"}, "a cycle"),
        ({"_new/a.py": ""}, "in no layer: ['_new']"),
        ({f"codec/m{i}.py": "" for i in range(9)}, "keystore.codec has more than 8 loose"),
    ],
)
def test_order_within_the_codec_cycles_strays_and_clutter_are_faults(added, fault):
    files = SOUND | {f"keystore/{path}": text for path, text in added.items()}
    assert any(fault in found for found in faults(files))
