"""Parsing a command line so that no mistake in it repeats a password."""

import argparse
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NoReturn

from phasemend import secrecy
from phasemend.errors import PhasemendError

_LOGIN = re.compile(r"(?:.*?://)?+([^:]*):(.*)@", re.DOTALL)
_URL = re.compile(r"(?:-[\w-]+=)?([A-Za-z]{2,})://")
_FLAG = re.compile(r"--[A-Za-z][A-Za-z_-]*|-[A-Za-z]")


class Help(argparse.HelpFormatter):
    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """Examples keep their lines."""
        prose, heading, examples = text.partition("examples:\n")
        return f"{super()._fill_text(prose, width, indent)}\n\n{heading}{examples}".strip()


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(secrecy.guard(re.sub(r"(ambiguous option: [^=]*)=.*( could match)", r"\1\2", message)))

    def refuse(self, words: Sequence[str]) -> NoReturn:
        """Name the unknown flags alone: what follows one may be a password."""
        known = list(self._option_string_actions)
        flags = [
            match[0]
            for before, word in zip(["", *words], words, strict=False)
            if (match := _FLAG.match(word)) and not re.fullmatch(r"-p|--p[\w-]*", before)
        ]
        near = get_close_matches(flags[0], known, n=1) if flags else None
        what = " ".join(flags) or f"{len(words)} more than it takes, or a flag stands between them"
        self.error(f"unrecognized arguments: {what}" + (f"; did you mean {near[0]}?" if near else ""))


def remember_passwords(argv: Sequence[str]) -> None:
    for word in argv:
        if match := _LOGIN.match(word):
            secrecy.remember(match[1], match[2])


def refuse_urls(command: str, argv: Sequence[str]) -> None:
    """For a command that takes files, whose messages would name the address as a path."""
    for word in argv:
        if match := _URL.match(word):
            raise PhasemendError(
                f"`{command}` takes files, and {match[1]}://... is an address: see `phasemend run`"
            )
