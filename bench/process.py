"""Call a function in a fresh interpreter, and watch its memory from outside."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

_CHILD = """
import pickle, sys
with open(sys.argv[1], "rb") as file:
    function, arguments = pickle.load(file)
result = function(*arguments)
with open(sys.argv[1], "wb") as file:
    pickle.dump(result, file)
"""


class Memory(NamedTuple):
    """A process's resident bytes at a moment of `time.monotonic`."""

    at: float
    anonymous: int
    mapped: int


def call(function: Callable[..., T], *arguments: Any, memory: list[Memory] | None = None) -> T:
    """The function's module is imported before it starts. `memory` gets a reading every 5 ms."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with tempfile.TemporaryDirectory() as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps((function, arguments)))
        with subprocess.Popen([sys.executable, "-c", _CHILD, message], env=environment) as child:
            while memory is not None and child.poll() is None:
                status = Path(f"/proc/{child.pid}/status").read_text()
                if sizes := re.findall(r"Rss(?:Anon|File):\s+(\d+) kB", status):
                    memory.append(Memory(time.monotonic(), *(int(kb) << 10 for kb in sizes)))
                time.sleep(0.005)
        if child.returncode:
            raise RuntimeError(f"{function.__name__} failed, with status {child.returncode}")
        return pickle.loads(message.read_bytes())
