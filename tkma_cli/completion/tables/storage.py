"""Nested dataclasses as named arrays, with their outline in JSON. Nothing is pickled."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_OUTLINE = "outline"


def flatten(root: object) -> dict[str, np.ndarray]:
    """Dataclasses may hold each other, tuples, dicts with text keys, arrays and JSON's scalars."""
    arrays: dict[str, np.ndarray] = {}

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = str(len(arrays))
            arrays[name] = value
            return {"array": name}
        if is_dataclass(value):
            parts = {field.name: outline(getattr(value, field.name)) for field in fields(value)}
            return {type(value).__name__: parts}
        if isinstance(value, dict):
            return {"dict": {key: outline(part) for key, part in value.items()}}
        return [outline(part) for part in value] if isinstance(value, tuple) else value

    text = json.dumps(outline(root))
    return {_OUTLINE: np.array(text), **arrays}


def restore(arrays: Mapping[str, np.ndarray], types: Iterable[type]) -> Any:
    """The inverse of `flatten`. It builds only these types, and raises KeyError or ValueError."""
    builders = {"dict": dict, **{kind.__name__: kind for kind in types}}

    def build(outline: Any) -> Any:
        if not isinstance(outline, dict):
            return tuple(map(build, outline)) if isinstance(outline, list) else outline
        ((kind, parts),) = outline.items()
        if kind == "array":
            return arrays[parts]
        return builders[kind](**{name: build(part) for name, part in parts.items()})

    try:
        return build(json.loads(str(arrays[_OUTLINE])))
    except (TypeError, AttributeError) as error:
        raise ValueError(str(error)) from None
