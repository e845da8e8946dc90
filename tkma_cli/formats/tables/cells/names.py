"""What a column's name says about it: an id, a date, or a part of a triplet."""

import re
import unicodedata

ROW, COLUMN, VALUE = range(3)

_ID_WORDS = frozenset(("id", "idx", "uid", "iid", "uuid", "key", "code", "zip", "isbn", "asin"))
_ID_NAMES = frozenset(("#", "index", "no", "nr", "row", "rownames", "zipcode", "postcode", "phone"))
_SERIAL_WORDS = frozenset(
    (
        *("account", "acct", "barcode", "card", "ean", "gtin", "imei", "invoice", "mobile", "no"),
        *("nr", "num", "number", "phone", "serial", "sku", "ssn", "tel", "telephone", "upc"),
    )
)
_DATE_WORDS = frozenset(("date", "datetime", "timestamp", "datum", "fecha"))
_TIME_WORDS = frozenset(("time", "ts", "epoch", "at", "created", "updated", "zeit", "uhrzeit"))
# These make the name a quantity, as in sales_to_date and lines_of_code.
_PREPOSITIONS = frozenset(("to", "of", "per", "by", "since", "until", "from", "before", "after"))
_TRIPLET_NAMES = (
    ("user", "u", "uid", "row", "i", "customer", "person", "member", "reviewer", "rater"),
    ("item", "iid", "col", "column", "j", "movie", "product", "book", "song", "film", "isbn"),
    ("rating", "value", "val", "score", "stars", "count", "prediction"),
)


def fold(name: str) -> str:
    """A name for comparing: without case, outer spaces or differences of Unicode form."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()) or [""]


def _last_noun(name: str) -> str:
    words = _words(name)
    return "" if _PREPOSITIONS.intersection(words[1:-1]) else words[-1]


def names_an_id(name: str) -> bool:
    words = _words(name)
    return (
        _last_noun(name) in _ID_WORDS
        or words[0] in ("id", "unnamed")
        or words[:2] == ["index", "level"]
        or (fold(name).rstrip(".") in _ID_NAMES and name.strip() != "NO")  # NO is a gas.
        or (words[-1].endswith("id") and len(words[-1]) > 4 and triplet_part(name) in (ROW, COLUMN))
    )


def may_name_an_id(name: str) -> bool:
    """Such as `account` or `order number`, which are ids only if their values are long."""
    return _last_noun(name) in _SERIAL_WORDS


def names_a_date(name: str) -> bool:
    return _last_noun(name) in _DATE_WORDS or _words(name)[0] in _DATE_WORDS


def may_name_a_time(name: str) -> bool:
    """Such as `start time` or `created_at`. The first could also be a measurement."""
    return _last_noun(name) in _TIME_WORDS


def triplet_part(name: str) -> int | None:
    """ROW, COLUMN or VALUE, if the name is a usual one for that part of a triplet."""
    words = _words(name)
    stems = {re.sub(r"(id|idx|index|name|s)$", "", "".join(words)), "".join(words)}
    for part, names in enumerate(_TRIPLET_NAMES):
        if stems.intersection(names) or (part == VALUE and words[-1] == "rating"):
            return part
    return None
