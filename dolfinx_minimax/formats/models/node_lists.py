"""Meshes in plain text, with a bed at the nodes: fort.14 and gr3, and SMS's 2dm."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.models import view as cf

# ADCIRC lists rivers, and boundaries that radiate, among those of the land.
_WITH_FLOW = {2, 12, 22, 30, 32, 52, 102, 112, 122}
# The nodes on the rim of each kind of cell, and the step from one corner to the next.
_RIMS = {"E3T": (3, 1), "E4Q": (4, 1), "E6T": (6, 2), "E8Q": (8, 2), "E9Q": (8, 2)}


class _Lines:
    """The lines after the first as lists of words, which know where they are."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self.number = lines, 1

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> list[str]:
        for line in self._lines:
            self.number += 1
            if words := line.replace(",", " ").split():
                return words
        raise StopIteration

    def take(self, count: int) -> Iterator[list[str]]:
        """Yield this many lines, which have to be there."""
        for _ in range(count):
            if (words := next(self, None)) is None:
                raise InputError(f"it is cut off at line {self.number}. Copy or write it again")
            yield words


@contextlib.contextmanager
def _lines_of(path: Path) -> Iterator[_Lines]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        file.readline()  # the title, which may be blank
        lines = _Lines(file)
        try:
            yield lines
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(
                f"line {lines.number} is damaged or cut off. Mend it, or write the mesh again"
            ) from error


@contextlib.contextmanager
def open_gr3(path: Path) -> Iterator[cf.View]:
    """Show the mesh of ADCIRC or SCHISM, with its depths and open boundaries."""
    with _lines_of(path) as lines:
        cell_count, node_count = map(_count, next(lines)[:2])
        nodes = [_node(words) for words in lines.take(node_count)]
        cells = [_numbers(words[2:], int(words[1])) for words in lines.take(cell_count)]
        strings = _open_strings(lines)
    view, renumber = _view(nodes, cells, cf.BED_DEPTH)
    if strings is not None:
        view.boundaries["open"] = renumber(_edges(strings))
    yield view


@contextlib.contextmanager
def open_2dm(path: Path) -> Iterator[cf.View]:
    """Show a mesh of SMS, with its bed levels, and its node strings by name or by number."""
    nodes, cells, string = [], [], []
    strings: dict[str, list[list[int]]] = {}
    with _lines_of(path) as lines:
        for card, *words in lines:
            if card == "ND":
                nodes.append(_node(words))
            elif card in _RIMS:
                count, step = _RIMS[card]
                cells.append(_numbers(words[1:], count)[::step])
            elif card == "NS":
                end = next((i + 1 for i, word in enumerate(words) if word[0] == "-"), None)
                string += [abs(int(word)) for word in words[:end]]
                if end is not None:
                    name = " ".join(words[end:]).strip('"') or str(len(strings) + 1)
                    strings.setdefault(name, []).append(string)
                    string = []
    view, renumber = _view(nodes, cells, cf.BED_LEVEL)
    view.boundaries = {name: renumber(_edges(each)) for name, each in strings.items()}
    yield view


def _open_strings(lines: _Lines) -> list[list[int]] | None:
    """Return the lists of nodes where water may pass, or None if the file has no boundaries."""
    strings: list[list[int]] = []
    for section in ("open", "land"):
        if (heading := next(lines, None)) is None:
            return None if section == "open" else strings
        count = _count(heading[0])
        next(lines, None)  # the sum of their nodes
        for heading in lines.take(count):
            nodes = [_count(words[0]) for words in lines.take(_count(heading[0]))]
            kind = re.split(r"\D", "".join(heading[1:2]))[0]
            if section == "open" or int(kind or 0) in _WITH_FLOW:
                strings.append(nodes)
    return strings


def _view(
    nodes: list[tuple[float, ...]], cells: list[list[int]], bed: str
) -> tuple[cf.View, Callable[[np.ndarray], np.ndarray]]:
    """Return the view, and a function from the file's node numbers to its own."""
    if not nodes or not cells:
        raise InputError("it lacks nodes or 2D cells, so it may be cut off. Write the mesh again")
    numbers, x, y, z = np.array(sorted(nodes)).T

    def renumber(given: np.ndarray) -> np.ndarray:
        if (absent := np.setdiff1d(given[given >= 0], numbers)).size:
            raise InputError(f"it uses node {absent[0]}, which it lacks. It may be cut off")
        return np.where(given < 0, -1, np.searchsorted(numbers, given))

    view = cf.View()
    view.add_mesh(x, y, renumber(cf.padded(cells)), units="")
    view.add("bed", "node", z, bed, units="m")
    return view, renumber


def _node(words: list[str]) -> tuple[float, ...]:
    number, x, y, z = (float(word.lower().replace("d", "e")) for word in words[:4])
    return number, x, y, z


def _numbers(words: list[str], count: int) -> list[int]:
    return [int(words[index]) for index in range(count)]


def _count(word: str) -> int:
    """Read a whole number, which a remark may follow without a space."""
    return int(re.split("[!=]", word)[0])


def _edges(strings: list[list[int]]) -> np.ndarray:
    pairs = [pair for string in strings for pair in itertools.pairwise(string)]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)
