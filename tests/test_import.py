"""What `import keystore` loads, and where it refuses to load."""

import subprocess
import sys


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_python_with_the_gil_forced_off_is_refused():
    done = run("import sys; sys._is_gil_enabled = lambda: False; import keystore")
    assert "ImportError: keystore needs the GIL" in done.stderr
