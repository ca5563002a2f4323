"""The tables of a case file, which know how to say where a mistake is."""

import contextlib
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dolfinx_minimax.case.inputs import as_path
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables import decode

_REQUIRED: Any = object()
_KINDS = {str: "text in quotes", bool: "true or false", int: "a whole number", list: "a list"}


@dataclass(frozen=True)
class Section:
    """A table called ``name`` in the case file at ``path``."""

    path: Path
    name: str
    entries: dict[str, Any]

    @classmethod
    def load(cls, path: Path) -> "Section":
        """Read a whole file."""
        text = decode(path)
        try:
            return cls(path, "", tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            mend = _mend(text, str(error))
            raise InputError(f"{path}: this is not valid TOML: {error}. {mend}") from None
        except RecursionError:
            raise InputError(f"{path}: lists or tables are nested too deeply") from None

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def label(self, key: str = "") -> str:
        """Return how messages name a key, or the table itself."""
        return f"{self.path}: {'.'.join(filter(None, (self.name, key)))}".removesuffix(": ")

    def error(self, key: str, problem: str) -> InputError:
        """Return the error for a key, with a problem that continues the sentence."""
        return InputError(f"{self.label(key)} {problem}")

    @contextlib.contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Name this key in errors from the block."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.path}:"):
                raise
            raise InputError(f"{self.label(key)}: {error}") from None

    def allow(self, keys: Collection[str]) -> "Section":
        """Refuse any other key."""
        for key in self.entries:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, 1)
                mend = f"did you mean {close[0]!r}?" if close else f"use {', '.join(keys)}"
                raise self.error(key, f"is an unknown key; {mend}")
        return self

    def get(self, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        """Return a value of this kind. Without a default, the key is required."""
        if key not in self.entries:
            if default is _REQUIRED:
                raise self.error(key, "is missing; add it")
            return default
        value = self.entries[key]
        if kind is not object and type(value) is not kind:
            raise self.error(key, f"must be {_KINDS.get(kind, 'a table')}, not {value!r}")
        return value

    def choice(self, key: str, choices: Collection[str], default: Any = _REQUIRED) -> str:
        """Return one of these words, which may be given in any letter case."""
        if (value := self.get(key, str, default).lower()) not in choices:
            raise self.error(key, f"must be one of {', '.join(choices)}, not {value!r}")
        return value

    def file(self, key: str = "file") -> Path:
        """Return a path, which the case gives relative to itself."""
        return self.resolve(self.get(key, str))

    def resolve(self, name: str) -> Path:
        """Return where a file that the case names is."""
        return self.path.parent / as_path(name)

    def pick(self, *keys: str) -> dict[str, Any]:
        """Return those of these keys that are given, as keyword arguments."""
        return {key: self.entries[key] for key in keys if key in self.entries}

    def table(self, key: str, *, required: bool = False) -> "Section":
        """Return a table within this one."""
        entries = self.get(key, dict) if required else self.get(key, dict, {})
        return Section(self.path, ".".join(filter(None, (self.name, key))), entries)

    def tables(self, key: str) -> list["Section"]:
        """Return the tables written ``[[key]]``, or the only one written ``[key]``."""
        tables = as_list(self.entries.get(key, []))
        if not all(isinstance(table, dict) for table in tables):
            raise self.error(key, f"must be tables, each headed [[{key}]]")
        return [Section(self.path, f"{key}[{i}]", table) for i, table in enumerate(tables, 1)]


def as_list(value: Any) -> list[Any]:
    """Return a value that a case may give as a list, or as its only entry."""
    return value if isinstance(value, list) else [value]


def _mend(text: str, error: str) -> str:
    """Return advice on what stands at the place that a TOML error names."""
    rest = ""
    if place := re.search(r"line (\d+), column (\d+)", error):
        rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :]
    if rest.startswith("```"):
        return "Delete the lines that begin with ```"
    if not rest[:1].isascii():
        name = unicodedata.name(rest[0], "character").lower()
        return f"There is a {name} there; type plain spaces, quotes and signs"
    return "Put text and expressions in straight quotes, and write paths with /"
