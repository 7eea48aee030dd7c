import pytest
from click.testing import CliRunner

from keystore._cli import main


class Shell:
    """Runs the command in this process, and holds it to the rules for its output."""

    def run(self, *args, input=None):
        return CliRunner().invoke(main, list(map(str, args)), input, catch_exceptions=False)

    def __call__(self, *args, input=None):
        """The output of a command that must succeed."""
        result = self.run(*args, input=input)
        assert result.exit_code == 0, result.stderr
        return result.stdout_bytes.decode("utf-8", "surrogateescape")

    def fails(self, *args, input=None, status=1):
        """The message of a command that must fail, in one line."""
        result = self.run(*args, input=input)
        assert (result.exit_code, result.stdout) == (status, ""), result.stderr
        (line,) = result.stderr.splitlines()
        assert line.startswith("keystore: ")
        return line


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """The command, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return Shell()
