"""Writes a fit: the case with its new values, and a report."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import tomlkit

from dolfinx_minimax.calibration.fit import Fit
from dolfinx_minimax.case import inputs
from dolfinx_minimax.formats.tables import decode
from dolfinx_minimax.results import folder

FIT_FILES = "fitted.toml", "fit.json"


def write_fit(path: Path, case_path: Path, fit: Fit) -> None:
    """Write ``fitted.toml``, with the case's comments and paths that work from there."""
    case = moved_case(case_path, path)
    for name, value in fit.values.items():
        case["parameters"][name]["value"] = value
    folder.clear(path, ())
    with folder.replacing(path / "fitted.toml") as file:
        file.write(tomlkit.dumps(case).encode())
    folder.write_json(path / "fit.json", {"format": 1} | dataclasses.asdict(fit))


def moved_case(case_path: Path, path: Path) -> Any:
    """Return a case with its comments, and with paths that work from another folder."""
    case = tomlkit.parse(decode(case_path))
    for holder, key in inputs.file_names(case):
        holder[key] = _moved(holder[key], case_path.parent, path)
    return case


def _moved(name: str, old: Path, new: Path) -> str:
    path = inputs.as_path(name)
    return name if path.is_absolute() else os.path.relpath(old.resolve() / path, new.resolve())
