"""From a table and its low-rank fit to a validated blend."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tkma_cli.completion.model import Model
from tkma_cli.completion.tables.blend import Calibration, combine, weigh
from tkma_cli.completion.tables.columns import Numbers, find_categories
from tkma_cli.completion.tables.encoding import Encoding
from tkma_cli.completion.tables.members import gaussian
from tkma_cli.completion.tables.members.ensemble import LowRank, Member
from tkma_cli.completion.tables.members.training import Trainer, fit_members
from tkma_cli.completion.tables.model import Filler, TableModel
from tkma_cli.completion.tables.order import find_order
from tkma_cli.completion.tables.table import Table
from tkma_cli.completion.tables.validation import HeldOut, make_folds
from tkma_cli.runtime.messages import note
from tkma_cli.runtime.progress import progress
from tkma_cli.runtime.threads import SERIAL, Workers

# Fewer held-out cells than this say nothing of a column's error.
_LEAST_TESTED = 3


@dataclass(frozen=True)
class TableOptions:
    """`bounds` replace the columns' own ranges.

    With `low_rank_only` the fills are the low-rank fit's, and only their errors are measured.
    """

    best: bool = False
    ordered: bool | None = None
    round: bool = False
    bounds: tuple[float, float] | None = None
    low_rank_only: bool = False
    seed: int = 0


def fit_table(
    table: Table,
    low_rank: Model,
    refit: Callable[[np.ndarray], Model],
    options: TableOptions,
    workers: Workers = SERIAL,
) -> TableModel:
    """`low_rank` is the fit of the table's numbers, and `refit` fits them with more holes."""
    encoding = _choose_encoding(table, options)
    _describe(encoding)
    codes = encoding.codes(table)
    inputs = encoding.inputs(table.numbers, codes, encoding.series(table), low_rank)
    whole = Trainer(inputs, workers)
    with progress("Validating and filling", 4) as advance:
        folds = make_folds(table, inputs, encoding, refit, options.best, options.seed)
        held = HeldOut(list(folds), inputs, workers)
        advance(1)
        trainers = [Trainer(fold.inputs, workers) for fold in held.folds]
        members: list[list[Member]] = [[LowRank()] * (len(trainers) + 1)]
        if trainers and not options.low_rank_only:
            members += fit_members(trainers, whole, held.error, options.best, options.seed)
        advance(1)
        estimates = [held.estimate(fits[:-1]) for fits in members]
        misses = np.column_stack([held.importance * (means - held.truth) for means, _ in estimates])
        weights, fair = weigh(misses, held.rows, held.columns, encoding.owners, inputs.width)
        advance(1)
        classifiers = {
            category.name: whole.classifier(codes[index], len(category.levels))
            for index, category, _ in encoding.spans()
            if options.best and category.is_group
        }
        finals = tuple(fits[-1] for fits in members)
        filler = Filler(encoding, finals, weights, classifiers, options.best)
        fills = filler.fill(table, inputs, workers)
        advance(1)

    means, deviations = combine(estimates, fair.T)
    label_errors = dict(_label_errors(encoding, codes, held, trainers, means))
    is_number, numbers = held.columns < inputs.width, encoding.numbers
    columns, truth = held.columns[is_number], held.truth[is_number]
    errors = numbers.clip_standardised(means[is_number], columns) - truth
    varies = numbers.scales[columns] > 0
    ratios = abs(errors) / deviations[is_number]
    # Left out of its column's mean, a cell is this many times as far from it.
    left_out = numbers.counts / np.maximum(numbers.counts - 1, 1)
    return TableModel(
        low_rank,
        filler,
        fills,
        Calibration.fit(ratios[varies], columns[varies], numbers.counts < len(table.numbers)),
        errors=_column_errors(errors, columns, numbers),
        mean_errors=left_out * _column_errors(truth, columns, numbers),
        label_errors=label_errors,
        validation_rmse=float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
    )


def _choose_encoding(table: Table, options: TableOptions) -> Encoding:
    if options.low_rank_only:
        numbers = Numbers.describe(
            table.numbers, options.bounds or (-np.inf, np.inf), options.round
        )
        # That fit need not give a constant column its constant.
        scales = np.where(numbers.scales > 0, numbers.scales, abs(numbers.centres) + 1)
        return Encoding(replace(numbers, scales=scales), (), None, is_wide=False)
    numbers = Numbers.describe(table.numbers, options.bounds, options.round)
    encoding = Encoding(numbers, find_categories(table.text), None, is_wide=False)
    values = encoding.values(table.numbers, encoding.codes(table))
    labels = [category.name for category in reversed(encoding.categories)]
    order = find_order(table, values[:, : len(numbers.scales)], labels, options.ordered)
    return replace(encoding, order=order, is_wide=not gaussian.suits(values))


def _describe(encoding: Encoding) -> None:
    if encoding.categories:
        names = ", ".join(category.name for category in encoding.categories)
        note(f"These text columns inform the fills: {names}.")
    if (order := encoding.order) is not None:
        keys = [*order.text_keys, *(f"value of numeric column {j + 1}" for j in order.number_keys)]
        within = f", within each {' and '.join(keys)}" if keys else ""
        note(f"Neighbouring rows inform the fills{within}. --no-ordered turns that off.")


def _column_errors(errors: np.ndarray, columns: np.ndarray, numbers: Numbers) -> np.ndarray:
    counts, sums = (np.bincount(columns, x, len(numbers.scales)) for x in (None, errors**2))
    return numbers.scales * np.sqrt(sums / np.where(counts >= _LEAST_TESTED, counts, np.nan))


def _label_errors(
    encoding: Encoding,
    codes: Sequence[np.ndarray],
    held: HeldOut,
    trainers: Sequence[Trainer],
    means: np.ndarray,
) -> Iterator[tuple[str, tuple[float, float]]]:
    """For each category, the share of held-out labels that are wrong: ours, and its commonest."""
    for index, category, span in encoding.spans():
        rows, levels = [fold.label_rows[index] for fold in held.folds], len(category.levels)
        if sum(map(len, rows)) < _LEAST_TESTED:
            continue
        if category.is_group:
            guesses = np.concatenate(
                [
                    trainer.classifier(fold.codes[index], levels).classify(fold.inputs, hidden)
                    for trainer, fold, hidden in zip(trainers, held.folds, rows, strict=True)
                ]
            )
        else:
            own = (held.columns >= span.start) & (held.columns < span.stop)
            guesses = category.decode(means[own].reshape(-1, levels))
        truth, commonest = codes[index][np.concatenate(rows)], category.shares.argmax()
        yield category.name, (float(np.mean(truth != guesses)), float(np.mean(truth != commonest)))
