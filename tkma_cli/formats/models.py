"""Saved models: a zip of plain .npy arrays, with a version and no pickle.

The manual lists the members. A later version may add some, but must still read these.
"""

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.formats.damage import is_decoder_error
from tkma_cli.formats.files import input_name, open_input, open_output
from tkma_cli.runtime.errors import InputError
from tkma_cli.runtime.memory import require_memory

VERSION = 2
# The members of format 1 that hold the low-rank model. These two lists never change.
_ARRAYS = ("row_factors", "column_factors", "row_offsets", "column_offsets", "column_scales")
_SCALARS = ("mean", "ridge", "offset_ridge", "lower", "upper")


@dataclass(frozen=True, eq=False)
class SavedModel:
    model: Model
    kind: Kind
    row_ids: list[str]
    column_ids: list[str]
    has_names: bool
    """False where a table had no header, and its column ids are positions counted from 1."""
    header: tuple[str, ...]
    seen: Observed
    """The cells that were observed, which --top leaves out. Their values are not kept."""
    parts: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    """What format 2 adds: further models' arrays, stored as members named PART/NAME."""


def save_model(path: Path, saved: SavedModel) -> None:
    labels = {
        key: getattr(saved, key) for key in ("kind", "row_ids", "column_ids", "has_names", "header")
    }
    order, starts = saved.seen.by_row()
    members = {
        "tkma_model": VERSION,
        "labels": np.frombuffer(json.dumps(labels).encode(), np.uint8),
        "seen_starts": starts,
        "seen_columns": saved.seen.columns[order],
        **{name: getattr(saved.model, name) for name in (*_ARRAYS, *_SCALARS)},
        **{
            f"{part}/{name}": array
            for part, arrays in saved.parts.items()
            for name, array in arrays.items()
        },
    }
    with open_output(path, seekable=True) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, value in members.items():
            # Unlike numpy.savez, this stores no time, so the same model gives the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def load_model(path: Path) -> SavedModel:
    name = input_name(path)
    with open_input(path) as stream:
        try:
            members = _read_members(stream, name)
        except InputError:
            raise
        except Exception as error:
            if not (isinstance(error, TypeError | ValueError) or is_decoder_error(error)):
                raise
            raise InputError(
                f"{name}: is not a saved model, or is damaged. Make one with --save-model."
            ) from error
    try:
        return _assemble(members)
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(name) from error


def damaged(name: str) -> InputError:
    return InputError(f"{name}: is damaged. Make it again with --save-model.")


def _read_members(stream: BinaryIO, name: str) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(stream) as archive:
        version = int(np.lib.format.read_array(archive.open("tkma_model.npy")))
        if version > VERSION:
            raise InputError(
                f"{name}: is a model of format {version}, and this tkma reads up to {VERSION}. "
                "Upgrade tkma."
            )
        size = sum(member.file_size for member in archive.infolist())
        require_memory(4 * size, f"{name}: this model", "Use a machine with more.")
        return {
            member.removesuffix(".npy"): np.lib.format.read_array(
                archive.open(member), allow_pickle=False
            )
            for member in archive.namelist()
        }


def _assemble(members: dict[str, np.ndarray]) -> SavedModel:
    labels = json.loads(members["labels"].tobytes())
    height, width = len(labels["row_ids"]), len(labels["column_ids"])
    rank = members["row_factors"].shape[-1:]
    shapes = {
        "row_factors": (height, *rank),
        "column_factors": (width, *rank),
        "row_offsets": (height,),
        "column_offsets": (width,),
        "column_scales": (width,),
    }
    values: dict[str, Any] = {}
    for key in (*_ARRAYS, *_SCALARS):
        member = members[key]
        if member.shape != shapes.get(key, ()) or member.dtype.kind not in "fi":
            raise ValueError(f"{key} has the wrong shape or type")
        values[key] = member if key in shapes else float(member)
        if not (np.isfinite(member).all() if key in shapes else not math.isnan(member)):
            raise ValueError(f"{key} is not finite")
    rows = np.repeat(np.arange(height, dtype=np.int32), np.diff(members["seen_starts"]))
    seen = Observed(rows, members["seen_columns"], np.zeros(len(rows)), (height, width))
    parts: dict[str, dict[str, np.ndarray]] = {}
    for key, member in members.items():
        part, _, name = key.partition("/")
        if name:
            parts.setdefault(part, {})[name] = member
    ids = labels["row_ids"], labels["column_ids"]
    return SavedModel(
        Model(**values),
        labels["kind"],
        *ids,
        labels["has_names"],
        tuple(labels["header"]),
        seen,
        parts,
    )
