"""How numbers and holes are spelled, one cell at a time."""

import re
import unicodedata
from collections.abc import Sequence

HOLES = frozenset(
    (
        *("", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "<na>", "null", "(null)", "none", "nil"),
        *("missing", "?", "-", "--", "---", "–", "—", ".", "..", "...", "\\n", "nat", "1.#qnan"),
        *("#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!"),
        "#name?",
    )
)
CURRENCY = "[$€£¥₹]"
UNIT = "[$€£¥₹%]"


def _unsigned(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return rf"(?:(?:\d+|{grouped}{indian})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


# A pattern for each decimal mark. Python's and Arrow's regular expressions both accept it.
UNSIGNED = {".": _unsigned(".", ","), ",": _unsigned(",", ".")}
_BODY = rf"(?:{UNSIGNED['.']}|{UNSIGNED[',']}|inf|infinity|∞)"
_NUMBER = re.compile(rf"\(?[-+−]?(?:{CURRENCY} ?)?-?{_BODY}(?: ?{UNIT})?[-)]?", re.IGNORECASE)


def is_hole(cell: str) -> bool:
    return cell.strip().lower() in HOLES


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).strip()) is not None


def abridge(names: Sequence[str], most: int = 12) -> str:
    """The names between commas, with the middle left out if there are many."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 2])}, … {names[-1]}"
