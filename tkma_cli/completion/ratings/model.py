"""The fitted variational model: predictions, lists and new users."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from tkma_cli.completion.model import Listing, top_lists
from tkma_cli.completion.observed import Observed, blocks, entries
from tkma_cli.completion.ratings.arrays import Stored
from tkma_cli.completion.ratings.neighbours import Neighbours
from tkma_cli.completion.ratings.pattern import Features, Pattern
from tkma_cli.completion.ratings.variational import (
    BIASES,
    Regression,
    State,
    noise_weights,
    update_lines,
)
from tkma_cli.runtime.threads import SERIAL, Workers

# An unknown user or item is taken to be like this share of the known ones, the least rated.
_RAREST = 0.1
# A factor counts towards the rank if it explains this share of the ratings' variance.
_ACTIVE = 1e-4
_FOLD_IN_ROUNDS = 30
_NEIGHBOURS = "neighbours_"


@dataclass(frozen=True, eq=False)
class VariationalModel(Stored):
    """Cell (i, j) is predicted as the following, clipped to [lower, upper].

        mean + scale·(⟨row_factors[i], column_factors[j]⟩ + the neighbours' correction)

    The factors' last rows stand for an unknown user and item, so that index −1 finds them.
    The other fields serve new users. One who rated n items has the prior mean

        intercept + activity·log(1 + n) + Σ implicit_factors[their items] / √n.
    """

    row_factors: np.ndarray
    column_factors: np.ndarray
    mean: float
    scale: float
    lower: float
    upper: float
    column_variances: np.ndarray
    column_weights: np.ndarray
    implicit_factors: np.ndarray
    activity: np.ndarray
    intercept: np.ndarray
    precisions: np.ndarray
    is_free: np.ndarray
    noise_precision: float
    weight_prior: float
    neighbours: Neighbours | None = None

    MEMBERS: ClassVar = {
        "row_factors": "float32 users+1 width",
        "column_factors": "float32 items+1 width",
        "column_variances": "float32 items width",
        "column_weights": "float32 items",
        "implicit_factors": "float32 items width",
        **dict.fromkeys(("activity", "intercept", "precisions", "is_free"), "float32 width"),
        **dict.fromkeys(
            ("mean", "scale", "lower", "upper", "noise_precision", "weight_prior"), "float64"
        ),
    }

    @classmethod
    def of(
        cls,
        state: State,
        counts: Sequence[np.ndarray],
        user_features: Features,
        weight_prior: float,
        units: tuple[float, float, float, float],
    ) -> Self:
        """`units` is (mean, scale, lower, upper)."""
        users, items = state.sides
        regression = Regression.of(users, user_features)
        slopes = user_features.rotation @ regression.coefficients
        return cls(
            _with_unknown(users.means, counts[0]),
            _with_unknown(items.means, counts[1]),
            *units,
            column_variances=state.variances(1),
            column_weights=np.exp(items.log_weights),
            implicit_factors=user_features.loadings @ slopes[:-1],
            activity=slopes[-1],
            intercept=regression.intercept - user_features.centre @ slopes,
            precisions=np.exp(users.log_precisions),
            is_free=state.is_free(0),
            noise_precision=state.noise_precision,
            weight_prior=weight_prior,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_factors) - 1, len(self.column_factors) - 1

    @property
    def rank(self) -> int:
        """The number of factors that the fit has not shrunk away."""
        explained = self.row_factors.var(axis=0) * self.column_factors.var(axis=0)
        return int(np.count_nonzero(explained[BIASES:] > _ACTIVE))

    def predict(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The listed cells. Index −1 is an unknown row or column."""
        rows, columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        return np.clip(self._unclipped(rows, columns), self.lower, self.upper)

    def predict_rows(self, start: int, stop: int) -> np.ndarray:
        """Every column of rows start to stop − 1."""
        scores = self.estimate_rows(slice(start, stop))
        if self.neighbours is not None:
            rows, columns = np.indices(scores.shape).reshape(2, -1)
            scores += self.scale * self.neighbours.at(rows + start, columns).reshape(scores.shape)
        return np.clip(scores, self.lower, self.upper, out=scores)

    def estimate_rows(self, rows: slice) -> np.ndarray:
        """Quick and unclipped: without the neighbours, whose cost grows with a user's ratings."""
        products = self.row_factors[:-1][rows] @ self.column_factors[:-1].T
        return self.mean + self.scale * products.astype(np.float64)

    def top(self, observed: Observed, n: int) -> Iterator[Listing]:
        """Each row's n best unseen columns, ranked before clipping, with their predictions."""
        rescore = None if self.neighbours is None else lambda _, i, j: self._unclipped(i, j)
        for rows, columns, _ in top_lists(observed, n, self.estimate_rows, rescore):
            yield rows, columns, self.predict(rows, columns)

    def fold_in(self, observed: Observed) -> Self:
        """The same items, with the users of `observed` in place of the fitted ones."""
        pattern = Pattern(observed.with_values((observed.values - self.mean) / self.scale), SERIAL)
        summaries = pattern.summaries(0, self.implicit_factors)
        prior_means = self.intercept + summaries[:, :-1] + summaries[:, -1:] * self.activity
        means = np.where(self.is_free > 0, prior_means, self.row_factors[-1])
        items = self.column_factors, self.column_variances, np.sqrt(self.column_weights)
        counts, weights = observed.row_counts, np.ones(len(means), np.float32)
        for _ in range(_FOLD_IN_ROUNDS):
            prior = prior_means, self.precisions, self.is_free, self.noise_precision * weights
            _, errors = update_lines(pattern, 0, means, items, prior)
            weights = noise_weights(counts, self.noise_precision * errors, self.weight_prior)
        means[counts == 0] = self.row_factors[-1]
        folded = replace(self, row_factors=np.vstack([means, self.row_factors[-1:]]))
        if self.neighbours is None:
            return folded
        return folded.with_neighbours(
            observed, self.neighbours.raters, self.neighbours.ridge, SERIAL
        )

    def with_neighbours(
        self, observed: Observed, raters: np.ndarray, ridge: float, workers: Workers
    ) -> Self:
        residuals = (observed.values - self.mean) / self.scale
        for part in blocks(len(observed)):
            residuals[part] -= self._products(observed.rows[part], observed.columns[part])
        neighbours = Neighbours.fit(raters, observed.with_values(residuals), ridge, workers)
        return replace(self, neighbours=neighbours)

    def to_arrays(self) -> dict[str, np.ndarray]:
        neighbours = {} if self.neighbours is None else self.neighbours.to_arrays()
        return super().to_arrays() | {_NEIGHBOURS + key: part for key, part in neighbours.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        from tkma_cli.runtime.lanes import WIDTH

        parts = {
            key.removeprefix(_NEIGHBOURS): part
            for key, part in arrays.items()
            if key.startswith(_NEIGHBOURS)
        }
        model = cls(
            **cls.checked(arrays), neighbours=Neighbours.from_arrays(parts) if parts else None
        )
        if (
            model.shape[0] < 0
            or model.column_variances.shape != model.column_factors[:-1].shape
            or len(model.is_free) % WIDTH
            or not (model.neighbours is None or model.neighbours.fits(model.shape))
        ):
            raise ValueError("the members do not fit each other")
        return model

    def _products(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return entries(self.row_factors, self.column_factors, rows, columns)

    def _unclipped(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        standardised = self._products(rows, columns)
        if self.neighbours is not None:
            standardised += self.neighbours.at(rows, columns)
        return self.mean + self.scale * standardised


def _with_unknown(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """With one more row for an unknown line, which the lines with no rating get as well."""
    is_rare = (counts > 0) & (counts <= np.quantile(counts[counts > 0], _RAREST))
    factors = np.vstack([means, means[is_rare].mean(axis=0, dtype=np.float64)], dtype=np.float32)
    factors[:-1][counts == 0] = factors[-1]
    return factors
