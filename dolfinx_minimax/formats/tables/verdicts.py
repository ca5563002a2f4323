"""What the cell of a flag, a qualifier or a sign says of its reading."""

import re

from dolfinx_minimax.formats.tables.cells import MISSING_WORDS

GOOD, BELOW, BAD = range(3)

_NOT_DETECTED = re.compile(
    r"[<≤].*|n\.?d\.?|b[dqr]l|lo[dq]|mdl|no[nt][ _-]?(detect(ed)?|present)|undetected"
    r"|detected not quantified|(?!.*(range|valid|threshold)).*below.*"
)
_FAULT = (
    r"bad|fail|suspect|suspicious|missing|invalid|reject|question|doubt|erro[rn]|fault|poor\b"
    r"|malfunction|nonfunctional|(out ?(side|of)|above|below|over|under|exceeds?) ?(\w+ )*range"
)
_NOT = r"\b(not? ?|non ?|un)"
_FAILED = re.compile(
    rf"(?<!de)({_FAULT})|{_NOT}(ok|good|valid|pass(ed)?|accept(ed|able)|usable|reliable)\b"
)
_NO_FAULT = re.compile(rf"\b(not?|without) ({_FAULT})\w*")
_NOT_CHECKED = re.compile(r"not ?evaluated|unknown|no qc|provisional|unchanged")
_PASSED = re.compile(
    r"\b(good|pass(e[ds])?|ok|valid(ated)?|accept(ed|able)?|approved|nominal|interpolated|changed)\b"
)
# The scales of QARTOD and Copernicus agree this far.
_CODES = {**dict.fromkeys("012578", GOOD), **dict.fromkeys("349", BAD), "6": BELOW}
_NERRS = re.compile(r"<(-?\d)>(.*)")
_ANSWERS = {
    **dict.fromkeys(["1", "y", "yes", "t", "true"], True),
    **dict.fromkeys(["0", "n", "no", "f", "false"], False),
}


def is_not_detected(cell: str) -> bool:
    """Return whether a cell is such as ``<0.05``, ``ND`` or ``below detection``."""
    return bool(_NOT_DETECTED.fullmatch(cell.lower()))


def code_of(cell: str) -> str:
    """Return the number in "1.0", "<1> [SCC]" or "1 good_data", and anything else as it is."""
    number = re.fullmatch(r"<?(-?\d+)(\.0*)?(e\+0+)?(>.*| .*)?", cell)
    return number[1] if number else cell.lower()


def of_flag(cell: str) -> int | None:
    """Return the verdict of a quality flag, or None if it is on no known scale."""
    if cell == "=" or cell.lower() in MISSING_WORDS - {"missing"}:
        return GOOD
    if cell == ">":
        return BAD
    if nerrs := _NERRS.fullmatch(cell):
        return BELOW if "SBL" in nerrs[2] else BAD if int(nerrs[1]) < 0 else GOOD
    if is_not_detected(cell):
        return BELOW
    return _of_words(cell) if re.search(r"(?i)[a-z]{2}| [a-z]", cell) else _CODES.get(code_of(cell))


def of_remark(cell: str, *, of_usgs: bool = False) -> int:
    """Return the verdict of a qualifier. Most are about other things, and count as good."""
    if cell.lower() in MISSING_WORDS:
        return GOOD
    codes = re.split(r"[\s:;,]+", cell)
    # R is "rejected" from a laboratory, but "revised" from the USGS.
    if ("R" in codes and not of_usgs) or re.search(">|above", cell.lower()):
        return BAD
    if _of_words(cell) == BAD:
        return BAD
    is_below = any(re.fullmatch(r"<|ND|[BJ]?U[BJH*]{0,2}", code) for code in codes)
    return BELOW if is_below or is_not_detected(cell) else GOOD


def of_sign(cell: str) -> int:
    """Return the verdict of a cell that may be free text, such as "below the weir"."""
    if re.fullmatch(r"[>≥]=?", cell):
        return BAD
    is_prose = re.search(r"(?i)below|^<.*[a-z]{4}", cell) and not re.search(
        "(?i)detect|limit", cell
    )
    return BELOW if cell == "U" or (is_not_detected(cell) and not is_prose) else GOOD


def of_answer(cell: str, yes: int, no: int) -> int:
    """Return the verdict of a cell in a column that asks a question, such as ``detected``."""
    if (answer := _ANSWERS.get(code_of(cell))) is not None:
        return yes if answer else no
    sides = {"left": BELOW, "censored": BELOW, "right": BAD}
    return sides.get(cell.lower()) or of_remark(cell)


def _of_words(cell: str) -> int | None:
    text = " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()))
    text = _NO_FAULT.sub("good", text)
    if _FAILED.search(text):
        return BAD
    if _NOT_CHECKED.search(text):
        return GOOD
    # "Not approved" may be rejected, or only waiting.
    return GOOD if _PASSED.search(text) and not re.search(r"\b(no[nt]?|un)\b", text) else None
