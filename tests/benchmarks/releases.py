"""An earlier release, unpacked from git, to be run beside the present one."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.shared import ROOT

FIRST = "de422b9"


class Release(NamedTuple):
    name: str
    folder: Path

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": f"{self.folder / 'service'}{os.pathsep}{ROOT}"}


PRESENT = Release("phasemend", ROOT)


def unpack(revision):
    """It stays in build/, and so does not compile again. None, with a note, if git does not have it."""
    folder = (ROOT / "build" / "releases" / revision).resolve()
    if not (folder / "service").exists():
        command = ["git", "-C", ROOT, "archive", revision, "service"]
        archive = subprocess.run(command, capture_output=True, check=False)
        if archive.returncode:
            print(f"{revision} is left out: {archive.stderr.decode().strip()}", file=sys.stderr)
            return None
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    return Release(revision, folder)
