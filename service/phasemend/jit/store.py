"""Compiled kernels on disk, each in a file that is named after everything it was made from.

No path or time enters a name, so installations of the same code share their files. A file appears
whole, so reading one needs no lock.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from phasemend.files.atomic import write_atomically

_SOURCE_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from|import) (phasemend[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECK_BYTES = hashlib.sha256().digest_size


def version_of(function: Callable[..., Any]) -> str:
    """A digest of the tools, and of each source that can give the function a callee or a constant.

    Ask when the function is defined: later, the files may hold newer code than the process does.
    """
    return _version(Path(function.__code__.co_filename))


@cache
def _version(path: Path) -> str:
    switches = [getattr(numba.config, name, None) for name in _SWITCHES]
    tools = (
        sys.version_info[:2],
        sys.flags.optimize,
        numba.__version__,
        llvmlite.__version__,
        np.__version__,
    )
    digests = sorted(_read(source)[0] for source in sources_of(path, Path(__file__).with_name("__init__.py")))
    return hashlib.sha256(repr((tools, switches, digests)).encode()).hexdigest()[:32]


def sources_of(*paths: Path) -> set[Path]:
    """These files and all of the package's that they import, directly or not."""
    found, waiting = set(), list(paths)
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _read(path)[1]
    return found


@cache
def _read(path: Path) -> tuple[str, list[Path]]:
    """A file's digest, and the files that it imports."""
    text = path.read_text("utf-8")
    imported: list[Path] = []
    for module, names in _IMPORT.findall(text):
        for name in ("", *re.findall(r"\w+", names)):
            imported += _files(f"{module}.{name}".rstrip("."))
    return hashlib.sha256(f"{path.parent.name}/{path.name}\n{text}".encode()).hexdigest(), imported


@cache
def _files(module: str) -> list[Path]:
    stem = _SOURCE_ROOT.joinpath(*module.split("."))
    return [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]


@cache
def folders() -> list[Path]:
    """Where to look. The last one takes new files; those before it cannot be written to."""
    found = []
    for folder in _candidates():
        found.append(folder)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                break
    return found


def _candidates() -> Iterator[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), f"{home}/phasemend"):
        if folder and not folder.startswith("~"):
            yield Path(folder).absolute()
    with suppress(OSError):
        yield Path(tempfile.mkdtemp(prefix="phasemend-"))


def load(name: str) -> bytes | None:
    """What was saved under this name, unless it is missing or damaged."""
    for folder in folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(data := content[_CHECK_BYTES:]).digest() == content[:_CHECK_BYTES]:
                return data
    return None


def save(name: str, data: bytes) -> None:
    """A full or read-only disk costs only the next start's time."""
    for folder in folders()[-1:]:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with write_atomically(folder / name) as file:
                file.write(hashlib.sha256(data).digest() + data)
