"""Which columns qualify the values: their flags, qualifiers, signs and detection limits."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from dolfinx_minimax.formats.tables.names import ROLES, bare, words

_LIMIT = re.compile(
    r"(method)?detectionlimit(measurea)?|detectionquantitationlimitmeasuremeasurevalue"
    r"|(reporting|quantitation|quantification)limit|limitofdetection|lod|loq|mdl"
)
_FLAGS = {"qc", "qa", "qaqc", "qf", "qv", "flag", "flags", "qartod"}
# The words that mark each kind of column. Of several, the earliest kind is taken.
_MARKS = {
    "censored": {"censored", "censor", "cen", "nondetect", "nondetects", "nd", "bdl", "below"}
    | {"lod", "loq", "mdl"},
    "detected": {"detect", "detected", "detection"},
    "remark": {"qualifier", "qualifiers", "qual", "quals", "cd"},
    "flag": {*_FLAGS, "quality"},
    "valid": {"valid", "validity"},
    "status": {"status"},
    "sign": {"remark", "remarks"},
}
_ANY_MARK = set().union(*_MARKS.values())
# These say nothing of which quantity is meant.
_FILLERS = {
    *("data", "result", "measure", "measurement", "value", "observed", "is", "lab", "laboratory"),
    *("primary", "secondary", "aggregate", "agg", "rollup", "overall", "summary", "final"),
    *("control", "code", "codes", "notation", "identifier", "condition", "text", "limit"),
    *("interpreted", "validator", "seadatanet"),
}
# IOOS packs the results of all its "tests" into the digits of one number.
_ABOUT_FLAGS = {"tests", "comment", "comments", "description", "date", "time", "by", "type", "name"}


@dataclass(frozen=True)
class _Companion:
    """What a name says of a column.

    Attributes:
        kind: "limit", or a key of ``_MARKS``.
        subject: The words for the quantity that it is about. None of them means any quantity.
        is_plain: False if further words may make it something else, as in ``temp_qc_level``.
    """

    kind: str
    subject: list[str]
    is_plain: bool = True


def is_about_quality(name: str) -> bool:
    """Return whether a column holds flags, remarks or limits, of whatever quantity."""
    parts = words(name)
    if (companion := _parse(parts)) is None:
        return False
    is_last = parts[-1] in _ANY_MARK | _FILLERS or not companion.subject
    return is_last or parts[0] in {"f", *_FLAGS}


def kind_of(name: str) -> str:
    """Return how to read a column that the user has named as that of the flags."""
    companion = _parse(words(name))
    return "flag" if companion is None or companion.kind in ("limit", "sign") else companion.kind


def find_companions(
    names: Sequence[str], free: Collection[int], value: int, signs: Collection[int] = ()
) -> dict[str, list[int]]:
    """Return the columns of each kind that go with the values, and as "unsure" those that may.

    Args:
        names: Of all columns.
        free: The columns that have no role yet.
        value: The column of the values.
        signs: The columns that hold a lone ``<``, whatever their names.
    """
    parts = [words(_without_count(name, names)) for name in names]
    parsed = {i: each for i in sorted(free) if (each := _parse(parts[i], parts[value]))}
    quantities = [i for i in range(len(names)) if i not in parsed and i not in signs and parts[i]]
    unnamed = [i for i in signs if i in free and i not in parsed]
    own: dict[str, list[int]] = {}
    general: dict[str, list[int]] = {}
    unsure: dict[int, str] = {}
    for index, companion in parsed.items():
        owners, is_exact = _owners(companion.subject, parts, quantities)
        is_telling = companion.kind == "remark" or bool(_FLAGS & {*parts[index]})
        if (parts[index][-1] == "cd" and companion.subject and not is_exact) or (
            owners and value not in owners
        ):
            continue  # that of another quantity, or cadmium
        is_clear = is_exact or len(owners) == 1 or index == value + 1
        if companion.is_plain and not companion.subject:
            general.setdefault(companion.kind, []).append(index)
        elif companion.is_plain and owners and is_clear:
            own.setdefault(companion.kind, []).append(index)
        elif index in signs:
            unnamed.append(index)
        elif (is_telling or owners) and companion.kind != "limit":
            unsure[index] = companion.kind

    measured = [i for i in quantities if i in free or i == value]
    found = {}
    for kind, indices in (general | own).items():
        # Where several quantities each have a column of the same name, its place tells whose it is.
        found[kind] = [
            index
            for index in indices
            if len(same := [i for i in indices if parts[i] == parts[index]]) == 1
            or (kind in own and parts.count(parts[value]) == 1)
            or _neighbour(index, same, measured) == value
        ]
    for index in unnamed:
        beside = [i for i in (index - 1, index + 1) if i in measured]
        is_only = len(unnamed) == 1 and (len(measured) == 1 or bare(names[value]) in ROLES["value"])
        if is_only or (beside and _neighbour(index, unnamed, measured) == value):
            found.setdefault("sign", []).append(index)
        elif len(unnamed) == 1 and (value in beside or not beside):
            unsure[index] = "sign"
    found["unsure"] = [index for index, kind in unsure.items() if not found.get(kind)]
    return found | {"limit": found.get("limit", [])[:1]}


def _without_count(name: str, names: Sequence[str]) -> str:
    """Undo what pandas does to a repeated name: ``QC.1``."""
    base, _, count = name.rpartition(".")
    return base if count.isdigit() and base in names else name


def _parse(parts: list[str], value: Sequence[str] = ()) -> _Companion | None:
    # The name of the values may itself hold a mark, as "water_quality" does.
    if value and parts[: len(value)] == value:
        rest = _parse(["value", *parts[len(value) :]])
        if rest and rest.subject in ([], ["value"]):
            return _Companion(rest.kind, list(value), rest.is_plain)
    for cut in range(len(parts)):
        if _LIMIT.fullmatch("".join(parts[cut:])) and not _ANY_MARK & {*parts[:cut]}:
            return _Companion("limit", [word for word in parts[:cut] if word not in _FILLERS])
    for cut in range(1, len(parts)):
        if _LIMIT.fullmatch("".join(parts[:cut])) and not _ANY_MARK & {*parts[cut:]}:
            return _Companion("limit", parts[cut:])
    if len(parts) > 1 and parts[0] in ("f", "q"):
        return _Companion("flag", parts[1:])
    marks = [place for place, word in enumerate(parts) if word in _ANY_MARK]
    if not marks or parts == ["cd"] or _ABOUT_FLAGS & {*parts[marks[0] :]}:
        return None
    kind = next(kind for kind, usual in _MARKS.items() if usual & {*parts})
    if kind == "detected" and {"not", "non"} & {*parts}:
        kind, parts = "censored", [word if word not in ("not", "non") else "is" for word in parts]
    elif kind in ("flag", "sign") and {"lab", "laboratory", "remark"} & {*parts} and parts[1:]:
        kind = "remark"
    before, after = (
        [word for word in side if word not in _ANY_MARK | _FILLERS]
        for side in (parts[: marks[0]], parts[marks[0] :])
    )
    if before in (["water"], ["air"]) and parts[marks[0]] == "quality":
        return None
    if "qartod" in parts or after[-1:] == ["test"]:
        return _Companion(kind, before)
    # A yes under "detection limit flag" could mean either side of the limit.
    is_two_faced = kind == "detected" and "limit" in parts
    return _Companion(kind, before or after, is_plain=not (is_two_faced or (before and after)))


def _owners(
    subject: list[str], parts: list[list[str]], quantities: list[int]
) -> tuple[list[int], bool]:
    """Return the columns whose names fit a subject best, and whether they fit it exactly."""
    text = "".join(subject)

    def fit(name: list[str]) -> int:
        core = [word for word in name if word not in _FILLERS]
        rules = (
            text.isalpha() and len(text) > 2 and "".join(core).startswith(text),  # shortened
            {*subject} <= {*core},
            core[: len(subject)] == subject,  # without its unit
            "".join(core) == text,
            "".join(name) == text,
        )
        return max((rank for rank, holds in enumerate(rules, 1) if holds), default=0)

    fits = {index: fit(parts[index]) for index in quantities if subject}
    best = max(fits.values(), default=0)
    return [index for index in fits if fits[index] == best > 0], best > 3


def _neighbour(index: int, group: list[int], measured: list[int]) -> int | None:
    """Return the quantity beside a column: before it, unless its like all lead theirs."""
    if all(i + 1 in measured for i in group) and (
        len(group) == 1 or min(group) - 1 not in measured
    ):
        return index + 1
    return max((i for i in measured if i < index), default=min(measured))
