"""Options that several commands share, in groups.

The help needs only the modules that declare options, so those import nothing heavy.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from tkma_cli import __version__
from tkma_cli.engine.methods import METHODS
from tkma_cli.runtime.errors import check_count


def with_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show Typer the fields of each dataclass parameter, and hand the command the dataclass."""
    parameters = inspect.signature(command).parameters
    groups = {
        name: inspect.signature(parameter.annotation).parameters
        for name, parameter in parameters.items()
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation)
    }
    flat = [
        member.replace(kind=member.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for member in (groups[name].values() if name in groups else [parameter])
    ]

    @wraps(command)
    def call(**values: Any) -> Any:
        grouped = {
            name: parameters[name].annotation(**{member: values.pop(member) for member in members})
            for name, members in groups.items()
        }
        return command(**values, **grouped)

    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {member.name: member.annotation for member in flat}
    return call


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tkma {__version__}")
        raise Exit


Output = Annotated[
    str | None,
    Option(
        "--output",
        "-o",
        metavar="PATH",
        help="A file, a folder, or - for standard output. Default: a new file beside the input.",
    ),
]
Version = Annotated[
    bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
]


@dataclass(frozen=True)
class MethodOptions:
    method: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "tkma"
    t: Annotated[float | None, Option("--t", help="TKMA's weight, in (0, 1). Default: 0.5.")] = None
    s: Annotated[float | None, Option("--s", help="Fast KM's step, above 0. Default: 1.")] = None
    alpha: Annotated[float | None, Option(help="Fast KM's α, above 2. Default: 50.")] = None
    relax: Annotated[float | None, Option(help="KM's ρ, in (0, 1]. Default: 0.5.")] = None
    operator: Annotated[
        str,
        Option(metavar="NAME", help="gradient (the paper's), sweep (compiled), or auto."),
    ] = "auto"


@dataclass(frozen=True)
class StopOptions:
    tol: Annotated[float | None, Option(help="Stop once the residual ‖x − Tx‖ is this small.")] = (
        None
    )
    max_iter: Annotated[int | None, Option(help="Stop after this many iterations.")] = None
    max_evals: Annotated[int | None, Option(help="Stop after this many evaluations of T.")] = None

    @property
    def is_budget_only(self) -> bool:
        """A budget with no tolerance is the stop rule asked for, so spending it is no failure."""
        return self.tol is None and (self.max_iter, self.max_evals) != (None, None)


@dataclass(frozen=True)
class RunOptions:
    report: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write a line of JSON for each result; - is standard output."),
    ] = None
    seed: Annotated[int, Option(help="Seed of everything random.")] = 0
    threads: Annotated[int | None, Option(help="Threads to use. Default: all cores.")] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False
    version: Version = False

    def __post_init__(self) -> None:
        check_count("--seed", self.seed, at_least=0)
        check_count("--threads", self.threads, at_least=1)
