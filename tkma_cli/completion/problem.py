"""One stated problem, for racing methods on: no continuation, no rank search, float64."""

from dataclasses import replace
from typing import Any

import numpy as np

from tkma_cli.completion.forms import Constrained, Form, Penalised
from tkma_cli.completion.gradient import DenseGradient
from tkma_cli.completion.model import Model
from tkma_cli.completion.observed import Kind, Observed
from tkma_cli.completion.scaling import Factors, Scaling
from tkma_cli.completion.settings import Settings
from tkma_cli.engine.methods import Method
from tkma_cli.engine.operator import Operator


class Problem:
    """Use as a context manager, which holds the threads. `settings` gives a penalty or a radius.

    `--operator auto` means the paper's `gradient` here. Of a step, pass `Tx` to the methods below:
    it is always feasible, and an extrapolated x may not be.
    """

    def __init__(self, observed: Observed, kind: Kind, settings: Settings) -> None:
        self._settings = settings
        scaling = Scaling.choose(observed, kind, settings)
        bare = scaling.bare(observed)
        self._bare = bare.with_values(bare.values * scaling.unit)
        self._scaling = scaling
        self._form: Form = (
            Constrained(settings.radius) if settings.radius else Penalised(settings.penalty or 0)
        )
        self.operator_name = "gradient"
        self._T = self.operator(settings.method)
        self.start: Any = self._bare.to_array()

    def __enter__(self) -> "Problem":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def operator(self, method: Method) -> Operator[Any]:
        """A fresh T for one run. Without --step, it is 1.99, or 1 for a method that needs that."""
        step = self._settings.step or (1.0 if method.needs_short_step else 1.99)
        return DenseGradient(self._bare, self._form, step, self._settings.max_rank or 10**9)

    def objective(self, x: Any) -> float:
        X = self._T.matrix(x)
        r = self._bare.values - X.at(self._bare.rows, self._bare.columns)
        return self._form.objective(float(r @ r), X.nuclear_norm)

    def gap(self, x: Any) -> float:
        return self.objective(x)

    def norm(self, x: Any) -> float:
        """‖x‖, in the space in which the operator's `inner` measures."""
        return float(np.linalg.norm(x))

    def model(self, x: Any) -> Model:
        X = self._T.matrix(x)
        X = replace(X, values=X.values / self._scaling.unit)
        return self._scaling.model(Factors(*X.balanced(), 1e-3))
