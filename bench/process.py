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
from typing import Any, TypeVar

T = TypeVar("T")

_CHILD = """
import bench, pickle, sys
with open(sys.argv[1], "rb") as file:
    function, arguments = pickle.load(file)
result = function(*arguments)
with open(sys.argv[1], "wb") as file:
    pickle.dump(result, file)
"""


def call(function: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    """The result, and the process's peak of anonymous memory in bytes, read every 10 ms.

    That leaves out mapped files. The function's module is imported before the function starts.
    """
    environment, peak = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, 0
    with tempfile.TemporaryDirectory() as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps((function, arguments)))
        with subprocess.Popen([sys.executable, "-c", _CHILD, message], env=environment) as child:
            while child.poll() is None:
                status = Path(f"/proc/{child.pid}/status").read_text()
                if size := re.search(r"RssAnon:\s+(\d+) kB", status):
                    peak = max(peak, int(size[1]) << 10)
                time.sleep(0.01)
        if child.returncode:
            raise RuntimeError(f"{function.__name__} failed, with status {child.returncode}")
        return pickle.loads(message.read_bytes()), peak
