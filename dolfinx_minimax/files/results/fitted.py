"""Writes a fit: the case with its new values, and a report."""

import dataclasses
import os
from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from dolfinx_minimax.calibration.fit import Fit
from dolfinx_minimax.files.results import folder
from dolfinx_minimax.files.tables import decode

FIT_FILES = "fitted.toml", "fit.json"


def write_fit(path: Path, case_path: Path, fit: Fit) -> None:
    """Write ``fitted.toml``, with the case's comments and paths that work from there."""
    case: Any = tomlkit.parse(decode(case_path))
    for name, value in fit.values.items():
        case["parameters"][name]["value"] = value
    folder.clear(path, ())
    _move_paths(case, case_path.parent, path)
    with folder.replacing(path / "fitted.toml") as file:
        file.write(tomlkit.dumps(case).encode())
    folder.write_json(path / "fit.json", {"format": 1} | dataclasses.asdict(fit))


def _move_paths(entry: Any, old: Path, new: Path) -> None:
    def moved(name: str) -> str:
        path = Path(name.replace("\\", "/")).expanduser()
        return name if path.is_absolute() else os.path.relpath(old.resolve() / path, new.resolve())

    if isinstance(entry, MutableMapping):
        for key, value in list(entry.items()):
            if key in ("file", "facet_file") and isinstance(value, str | list):
                entry[key] = moved(value) if isinstance(value, str) else list(map(moved, value))
            else:
                _move_paths(value, old, new)
    elif isinstance(entry, list):
        for item in entry:
            _move_paths(item, old, new)
