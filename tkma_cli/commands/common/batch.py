"""Many inputs in one run: where each result goes, and going on past a bad file."""

import os
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from glob import glob
from itertools import count
from pathlib import Path
from typing import Any

from tkma_cli.commands.common.display import Display, complain
from tkma_cli.commands.common.report import write_report
from tkma_cli.commands.common.status import BAD_INPUT, BAD_USAGE, DONE, TOLERANCE_NOT_MET
from tkma_cli.formats.files import STREAM, input_name, is_store, output_name
from tkma_cli.runtime.errors import InputError, UsageError
from tkma_cli.runtime.messages import note

Record = Mapping[str, Any]
# A job's status, and its rows of the report.
Outcome = tuple[int, Sequence[Record]]


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


def plan_jobs(
    inputs: Sequence[Path], output: str | Path | None, suffixes: Collection[str], tag: str
) -> list[Job]:
    """Pair each input with a target that is no other's, and no input unless `output` names it.

    A result goes beside its input as NAME.tag.EXT, or under its own name into the folder `output`.
    """
    inputs = [path for named in inputs for path in _match_wildcards(named)]
    target = None if output is None else Path(output)
    if len(inputs) == 1 and not _is_folder(inputs[0]):
        source = inputs[0]
        if target is not None and not (_is_folder(target) or str(output).endswith(("/", os.sep))):
            return [Job(source, target)]
        if source == STREAM and target is None:
            return [Job(STREAM, STREAM)]
    if STREAM in inputs:
        raise UsageError("Standard input must be the only input, and -o a file, not a folder.")
    sources = {
        path.resolve(): path for named in inputs for path in _expand(named, suffixes, tag, target)
    }
    if target is not None:
        _make_folder(target, suffixes)
    taken = {_key(path) for path in sources}
    return [Job(source, _claim(source, target, tag, taken)) for source in sources.values()]


def check_distinct(
    jobs: Sequence[Job], extras: Mapping[str, Path | None], also_read: Path | None = None
) -> None:
    """Refuse an extra output, such as --report, that would overwrite an input or an output."""
    inputs = [also_read, *(job.source for job in jobs)]
    owners = {_key(path): "an input" for path in inputs if path is not None and path != STREAM}
    owners |= {_key(job.target): "the result" for job in jobs}
    for option, path in extras.items():
        if path is not None and (owner := owners.setdefault(_key(path), option)) != option:
            place = output_name(path)
            raise UsageError(f"{option} and {owner} both use {place}. Name another file for one.")


def run_jobs(
    jobs: Sequence[Job],
    work: Callable[[Job], Outcome],
    display: Display,
    report: Path | None,
    processes: int = 1,
) -> tuple[int, list[Record]]:
    """Do each job and write the report. Returns the worst status, and the report."""
    statuses: list[int] = []
    records: list[Record] = []
    several = len(jobs) > 1
    outcomes = _outcomes(partial(_attempt, work) if several else work, jobs, processes, display)
    bar = display.bar("Files", len(jobs)) if several else nullcontext(float)
    try:
        with bar as advance, closing(outcomes):
            for status, new_records in outcomes:
                statuses.append(status)
                records += new_records
                advance(1)
    finally:
        if records:
            write_report(report, records)
    if failed := sum(status in (BAD_INPUT, BAD_USAGE) for status in statuses):
        complain(f"{failed} of {len(jobs)} files failed.", "Warning")
        return BAD_INPUT, records
    return TOLERANCE_NOT_MET if TOLERANCE_NOT_MET in statuses else DONE, records


def _outcomes(
    work: Callable[[Job], Outcome], jobs: Sequence[Job], processes: int, display: Display
) -> Generator[Outcome, None, None]:
    if processes == 1:
        yield from map(work, jobs)
    else:
        from tkma_cli.commands.common.processes import in_processes

        yield from in_processes(work, jobs, processes, display.quiet)


def _attempt(work: Callable[[Job], Outcome], job: Job) -> Outcome:
    try:
        return work(job)
    except (InputError, UsageError, MemoryError) as error:
        name, cause = input_name(job.source), str(error) or "out of memory."
        complain(cause if name in cause else f"{name}: {cause}")
        return BAD_INPUT, []


def _match_wildcards(named: Path) -> list[Path]:
    """Windows' shells leave `*.png` to the program."""
    if os.path.lexists(named):
        return [named]
    return [Path(name) for name in sorted(glob(str(named)))] or [named]  # noqa: PTH207


def _is_folder(path: Path) -> bool:
    return path != STREAM and os.path.isdir(path) and not is_store(path)  # noqa: PTH112


def _key(path: Path) -> str:
    # Many file systems ignore letter case.
    return "-" if path == STREAM else str(path.resolve()).casefold()


def _split_name(path: Path) -> tuple[str, str]:
    """The stem and the whole extension, such as .csv.gz or .ome.tif."""
    stem, extension = Path(path.stem), path.suffix
    if extension.lower() in (".gz", ".fz") or stem.suffix.lower() == ".ome":
        return stem.stem, stem.suffix + extension
    return stem.name, extension


def _expand(named: Path, suffixes: Collection[str], tag: str, target: Path | None) -> list[Path]:
    if not _is_folder(named):
        return [named]
    try:
        members = sorted(named.iterdir())
    except OSError as error:
        raise InputError(f"{named}: cannot be read: {error.strerror}.") from error
    in_place = target is None or _key(target) == _key(named)
    found = [
        path
        for path in members
        if path.name.lower().endswith(tuple(suffixes))
        and not (path.name.startswith(".") or _is_folder(path))
        and not (in_place and _split_name(path)[0].endswith(f".{tag}"))  # an earlier run's result
    ]
    if not found:
        raise InputError(f"{named}: holds no file ending in {', '.join(sorted(suffixes))}.")
    return found


def _make_folder(folder: Path, suffixes: Collection[str]) -> None:
    if _is_folder(folder):
        return
    if folder == STREAM or folder.suffix.lower() in suffixes:
        raise UsageError(f"-o is {folder}, but several inputs need a folder.")
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}.") from error


def _claim(source: Path, folder: Path | None, tag: str, taken: set[str]) -> Path:
    stem, extension = _split_name(source)
    beside = folder is None or _key(folder) == _key(source.parent)
    ending = f".{tag}{extension}" if beside else extension
    for copy in count(1):
        target = (folder or source.parent) / f"{stem}{f'-{copy}' if copy > 1 else ''}{ending}"
        if _key(target) not in taken:
            break
    if copy > 1:
        note(f"{source}: its result is named {target}, since the usual name is taken.")
    taken.add(_key(target))
    return target
