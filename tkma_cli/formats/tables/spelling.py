"""How numbers, holes and the names of id columns are spelled, one cell at a time."""

import re
import unicodedata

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


# By decimal mark, in the syntax that Python and Arrow share.
UNSIGNED = {".": _unsigned(".", ","), ",": _unsigned(",", ".")}
_BODY = rf"(?:{UNSIGNED['.']}|{UNSIGNED[',']}|inf|infinity|∞)"
_NUMBER = re.compile(rf"\(?[-+−]?(?:{CURRENCY} ?)?-?{_BODY}(?: ?{UNIT})?[-)]?", re.IGNORECASE)

_ID_WORDS = frozenset(("id", "idx", "uid", "iid", "uuid", "key", "code", "zip", "isbn", "asin"))
_ID_NAMES = frozenset(("#", "index", "no", "nr", "row", "rownames", "zipcode", "postcode", "phone"))
_DATE_WORDS = frozenset(("date", "datetime", "timestamp", "datum"))
_ROLES = (
    ("user", "u", "uid", "row", "i", "customer", "person", "member", "reviewer", "rater"),
    ("item", "iid", "col", "column", "j", "movie", "product", "book", "song", "film", "isbn"),
    ("rating", "value", "val", "score", "stars", "count", "prediction"),
)


def fold(name: str) -> str:
    """A name as it is compared: without regard to case, outer spaces or composed accents."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def is_hole(cell: str) -> bool:
    return cell.strip().lower() in HOLES


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).strip()) is not None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()) or [""]


def names_an_id(name: str) -> bool:
    words = _words(name)
    return (
        words[-1] in _ID_WORDS
        or words[0] in ("id", "unnamed")
        or words[:2] == ["index", "level"]
        or (fold(name).rstrip(".") in _ID_NAMES and name.strip() != "NO")  # NO is a gas.
        or (words[-1].endswith("id") and len(words[-1]) > 4 and role_of(name) in (0, 1))
    )


def names_a_date(name: str) -> bool:
    words = _words(name)
    return words[-1] in _DATE_WORDS or words[0] in _DATE_WORDS


def role_of(name: str) -> int | None:
    """0, 1 or 2, where a name says that it is the row, the column or the value of triplets."""
    words = _words(name)
    stems = {re.sub(r"(id|idx|index|name|s)$", "", "".join(words)), "".join(words)}
    for role, names in enumerate(_ROLES):
        if stems.intersection(names) or (role == 2 and words[-1] == "rating"):
            return role
    return None
