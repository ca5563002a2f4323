"""Finds the files that a case names, so that no result takes the place of one."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables import decode


def protect(case_path: Path, out: Path, results: Iterable[str]) -> None:
    """Raise if the case, or a file that it names, is or lies in one of these results."""
    names = file_names(tomllib.loads(decode(case_path)))
    sources = [case_path, *(case_path.parent / as_path(holder[key]) for holder, key in names)]
    for result in results:
        for source in sources:
            if source.resolve().is_relative_to((out / result).resolve()):
                raise InputError(
                    f"the results would replace the input {source}; choose another --out"
                )


def file_names(entry: Any, names_files: bool = False) -> Iterator[tuple[Any, Any]]:
    """Yield the table or list that holds each file name of a parsed case, and the key to it."""
    for key, value in list(entry.items() if isinstance(entry, Mapping) else enumerate(entry)):
        is_file = names_files or key in ("file", "facet_file")
        is_file = is_file or (key == "candidates" and isinstance(value, str))
        if key == "where":  # whose keys are a table's columns
            continue
        if isinstance(value, Mapping | list):
            yield from file_names(value, is_file and isinstance(value, list))
        elif is_file and isinstance(value, str):
            yield entry, key


def as_path(name: str) -> Path:
    """Return a file name as a case means it."""
    return Path(name.replace("\\", "/")).expanduser()
