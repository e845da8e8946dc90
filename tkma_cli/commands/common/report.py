"""`--report`: one JSON object a line."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tkma_cli.formats.files import open_output


def write_report(path: Path | None, records: Iterable[Mapping[str, Any]]) -> None:
    if path is None:
        return
    with open_output(path) as stream:
        for record in records:
            stream.write(json.dumps(_as_json(record), allow_nan=False).encode() + b"\n")


def _as_json(value: Any) -> Any:
    """Plain Python values. JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_json(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
