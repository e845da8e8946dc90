"""The options of a completion problem and of its files, in groups."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tkma_cli.runtime.errors import UsageError


def given_options(*groups: Any) -> list[str]:
    """The options of these groups that are not at their default."""
    return [
        f"--{field.name.replace('_', '-')}"
        for group in groups
        for field in fields(group)
        if getattr(group, field.name) not in (field.default, [], ())
    ]


@dataclass(frozen=True)
class ProblemOptions:
    penalty: Annotated[
        float | None,
        Option(help="Weight of the nuclear norm. Default: chosen on held-out cells."),
    ] = None
    radius: Annotated[
        float | None, Option(help="Bound the nuclear norm instead, as the paper does.")
    ] = None
    step: Annotated[float | None, Option(help="The gradient operator's step, in (0, 2).")] = None
    max_rank: Annotated[int | None, Option(help="The highest rank to fit.")] = None
    plain: Annotated[
        bool, Option("--plain", help="Fit the values as they are, with no offsets or scaling.")
    ] = False


@dataclass(frozen=True)
class GeneratedOptions:
    size: Annotated[
        str | None,
        Option(metavar="ROWSxCOLUMNS", help="Generate UVᵀ instead of reading. Implies --plain."),
    ] = None
    rank: Annotated[
        int | None, Option(help="Its rank. Default: a twentieth of its side, up to 10.")
    ] = None
    observed: Annotated[
        float | None, Option(help="Share of its cells to observe. Default: 0.2.")
    ] = None
    add_noise: Annotated[
        float | None, Option(help="Standard deviation of the noise on them. Default: 0.")
    ] = None

    def __post_init__(self) -> None:
        if self.size is None and (given := given_options(self)):
            hint = "--max-rank for a file" if given[0] == "--rank" else "leave it out"
            raise UsageError(f"{given[0]} describes a generated matrix. Pass --size, or {hint}.")

    @property
    def shape(self) -> tuple[int, int]:
        found = re.fullmatch(r"(\d+)(?:\s*[xX×,]\s*(\d+))?", (self.size or "").strip())
        if not found:
            raise UsageError(f"--size is {self.size!r}, but must be like 100x200.")
        return int(found[1]), int(found[2] or found[1])


@dataclass(frozen=True)
class ReadingOptions:
    layout: Annotated[
        str | None, Option(metavar="NAME", help="table or triplets. Default: guessed.")
    ] = None
    missing: Annotated[
        list[str] | None,
        Option(metavar="MARKER", help="Another marker of holes, such as -200. May be repeated."),
    ] = None
    duplicates: Annotated[
        str | None, Option(metavar="RULE", help="What a repeated pair counts as: mean or last.")
    ] = None
    columns: Annotated[
        list[str] | None,
        Option(metavar="A,B,…", help="The columns to model; for triplets: row, column, value."),
    ] = None
    ignore: Annotated[
        list[str] | None, Option(metavar="A,B,…", help="Columns to pass through unchanged.")
    ] = None
    header: Annotated[
        int | None, Option(metavar="LINE", help="The header's line; 0 for none. Default: guessed.")
    ] = None
    separator: Annotated[
        str | None,
        Option(metavar="SIGN", help="comma, semicolon, tab, space, or a sign. Default: guessed."),
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="point or comma. Default: guessed.")
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Such as cp1250. Default: guessed.")
    ] = None
    sheet: Annotated[
        str | None,
        Option(metavar="NAME", help="A workbook's sheet. Default: the first with numbers."),
    ] = None


@dataclass(frozen=True)
class AnswerOptions:
    best: Annotated[
        bool,
        Option("--best", help="Take longer for the most accurate answer. Fills categories too."),
    ] = False
    ordered: Annotated[
        bool | None,
        Option(
            "--ordered/--no-ordered",
            help="Let neighbouring rows inform a fill. Default: if dates or times are in order.",
        ),
    ] = None
    round: Annotated[
        bool, Option("--round", help="Give whole numbers to columns of whole numbers.")
    ] = False
    intervals: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write row, column, value, low and high for each fill."),
    ] = None
    level: Annotated[
        float | None, Option(help="The probability that an interval holds the truth. Default: 0.9.")
    ] = None
    test: Annotated[
        Path | None,
        Option(metavar="FILE", help="Held-out cells, to score the predictions and lists on."),
    ] = None
    query: Annotated[
        Path | None, Option(metavar="FILE", help="Write predictions for the pairs listed here.")
    ] = None
    top: Annotated[
        int | None, Option(metavar="N", help="Write each row's N best unseen columns.")
    ] = None
    rank_by: Annotated[
        str | None,
        Option(
            metavar="ORDER",
            help="The order of --top: rating or interest. Default: interest under --best, or "
            "with no ratings.",
        ),
    ] = None
    bounds: Annotated[
        str | None,
        Option(metavar="LOW,HIGH", help="Keep predictions in this range; inf leaves a side open."),
    ] = None
    save_model: Annotated[Path | None, Option(metavar="FILE", help="Save the fitted model.")] = None
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Use this saved model, without refitting.")
    ] = None

    def __post_init__(self) -> None:
        if self.top is not None and self.query is not None:
            raise UsageError(
                "--top and --query both write to the output. Pass one, with --save-model, "
                "and then the other with --model."
            )

    @property
    def wants_list(self) -> bool:
        return self.top is not None or self.query is not None

    @property
    def wants_pairs(self) -> bool:
        return self.wants_list or self.test is not None

    @property
    def range(self) -> tuple[float, float] | None:
        if self.bounds is None:
            return None
        try:
            low, high = map(float, re.split(r"\s*[,:]\s*|\s+", self.bounds.strip()))
        except ValueError:
            raise UsageError(f"--bounds is {self.bounds!r}, but must be like 1,5.") from None
        return low, high
