"""The runs to compare: each method, once for each combination of its listed parameters."""

from dataclasses import dataclass
from itertools import product

from tkma_cli.commands.compare.options import CompareOptions, split_names
from tkma_cli.commands.denoise.options import parse_numbers
from tkma_cli.engine.methods import METHODS, Method, choose_method
from tkma_cli.runtime.errors import UsageError, check_choice


@dataclass(frozen=True)
class Configuration:
    label: str
    method: Method


def list_configurations(options: CompareOptions) -> list[Configuration]:
    asked = options.methods.lower()
    names = list(METHODS) if asked == "all" else split_names(asked)
    for name in names:
        check_choice("--methods", name, METHODS)
    taken = {key for name in names for key in METHODS[name].parameters}
    for method in METHODS.values():
        if strays := [key for key in _listed_values(method, options) if key not in taken]:
            raise UsageError(
                f"--{strays[0]} belongs to {method.name}, which is not compared. "
                f"Add it to --methods, or leave out --{strays[0]}."
            )
    listed = {name: _listed_values(METHODS[name], options) for name in names}
    return [one for name in names for one in _variants(name, listed[name])]


def _listed_values(method: Method, options: CompareOptions) -> dict[str, list[float]]:
    parsed = {key: parse_numbers(f"--{key}", getattr(options, key)) for key in method.parameters}
    return {key: list(dict.fromkeys(values)) for key, values in parsed.items() if values}


def _variants(name: str, listed: dict[str, list[float]]) -> list[Configuration]:
    variants = []
    for values in product(*listed.values()):
        chosen = dict(zip(listed, values, strict=True))
        apart = [f"{key}={value:.15g}" for key, value in chosen.items() if len(listed[key]) > 1]
        variants.append(Configuration(" ".join([name, *apart]), choose_method(name, **chosen)))
    return variants
