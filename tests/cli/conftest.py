import json
import os
import shutil
import subprocess
import sysconfig
from dataclasses import dataclass

import pytest

from proxkit.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def ok(self):
        assert self.status == 0, self.err
        return self

    @property
    def json(self):
        return json.loads(self.ok.out)

    def refuses(self, *words, status=1):
        assert (self.status, self.out) == (status, "")
        (line,) = self.err.splitlines()
        assert line.startswith("proxkit: error: ")
        for word in words:
            assert word in line


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    """Call the command in this process."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def script():
    found = shutil.which("proxkit", path=sysconfig.get_path("scripts"))
    assert found, "proxkit is not installed in this environment"
    return found


@pytest.fixture
def installed(script):
    """Run the installed command."""

    def call(*arguments, **environment):
        done = subprocess.run(
            [script, *map(str, arguments)],
            capture_output=True,
            encoding="utf-8",
            env=os.environ | {"PYTHONIOENCODING": "utf-8"} | environment,
        )
        return Outcome(done.returncode, done.stdout, done.stderr)

    return call
