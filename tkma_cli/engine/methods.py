"""The fixed-point methods. Each is an endless iterator over its iterates, starting with x⁰.

The driver stops at a zero residual, so a method may divide by it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from tkma_cli.runtime.errors import UsageError, check_choice, check_range

if TYPE_CHECKING:
    from tkma_cli.engine.operator import Operator

V = TypeVar("V")


@dataclass(frozen=True)
class Step(Generic[V]):
    """A point, its image, and ‖x − Tx‖². For TKMA, also the θ that led to the point."""

    x: V
    Tx: V
    squared_residual: float
    theta: float | None = None

    @property
    def residual(self) -> float:
        return math.sqrt(self.squared_residual)


def pair(T: Operator[V], x: V, Tx: V, theta: float | None = None) -> Step[V]:
    # Rounding can take a factored vector's square below zero; max keeps a NaN in first place.
    return Step(x, Tx, max(T.inner(x, Tx, x, Tx), 0.0), theta)


def tkma(T: Operator[V], x: V, t: float) -> Iterator[Step[V]]:
    """x ← (1−t)·T²x + t·(Tx + θr), with r = Tx − x and θ = ⟨r, T²x − Tx⟩ / ‖r‖²."""
    theta = None
    while True:
        yield (step := pair(T, x, T(x), theta))
        x, theta = _tkma_step(T, step, t)


def _tkma_step(T: Operator[V], step: Step[V], t: float) -> tuple[V, float]:
    x, Tx, TTx = step.x, step.Tx, T(step.Tx)
    theta = T.inner(Tx, x, TTx, Tx) / step.squared_residual
    return T.combine((1 - t, TTx), (t * (1 + theta), Tx), (-t * theta, x)), theta


def inertial_tkma(T: Operator[V], x: V, t: float) -> Iterator[Step[V]]:
    """x⁺ = TKMA's step from z, z⁺ = x⁺ + (k−1)/(k+2)·(x⁺ − x); restarts as FISTA does.

    Momentum is used only while the residual is under a ceiling, which falls to 0 if it is used
    without end. Above the ceiling, the steps are plain TKMA's.
    """
    z, theta, k, uses = x, None, 0, 0
    ceiling = least = math.inf
    while True:
        yield (step := pair(T, z, T(z), theta))
        x_next, theta = _tkma_step(T, step, t)
        least = min(least, step.residual)
        if step.residual <= ceiling:
            uses += 1
            ceiling = min(ceiling * math.sqrt(uses / (uses + 1)), 4 * step.residual)
            k = 1 if k == 0 or T.inner(z, x_next, x_next, x) > 0 else k + 1
        elif k > 0:
            k, ceiling = 0, min(ceiling, least) / 2
        weight = (k - 1) / (k + 2)
        z = T.combine((1 + weight, x_next), (-weight, x)) if k > 1 else x_next
        x = x_next


def picard(T: Operator[V], x: V) -> Iterator[Step[V]]:
    """x ← Tx."""
    while True:
        Tx = T(x)
        yield pair(T, x, Tx)
        x = Tx


def km(T: Operator[V], x: V, relax: float) -> Iterator[Step[V]]:
    """x ← (1−ρ)x + ρTx."""
    while True:
        Tx = T(x)
        yield pair(T, x, Tx)
        x = T.combine((1 - relax, x), (relax, Tx))


def fast_km(T: Operator[V], x: V, s: float, alpha: float) -> Iterator[Step[V]]:
    """x ← (1−c)x + c·Tx + (1−s)m·(x − x⁻) + sm·(Tx − Tx⁻), c = sα / 2(k+α), m = k / (k+α)."""
    x_before, Tx_before = x, x  # m = 0 in the first step
    for k in count():
        Tx = T(x)
        yield pair(T, x, Tx)
        c, m = s * alpha / (2 * (k + alpha)), k / (k + alpha)
        x_next = T.combine(
            (1 - c + (1 - s) * m, x), (c + s * m, Tx), ((s - 1) * m, x_before), (-s * m, Tx_before)
        )
        x_before, Tx_before, x = x, Tx, x_next


def halpern(T: Operator[V], x: V) -> Iterator[Step[V]]:
    """xᵏ = w·x⁰ + (1−w)·Txᵏ⁻¹, with w = 1 / (k+1)."""
    anchor = x
    for k in count(1):
        Tx = T(x)
        yield pair(T, x, Tx)
        w = 1 / (k + 1)
        x = T.combine((w, anchor), (1 - w, Tx))


def adaptive_halpern(T: Operator[V], x: V) -> Iterator[Step[V]]:
    """Halpern's step with w = 1 / (φ+1), where φ = 1 + 2⟨x − Tx, x⁰ − x⟩ / ‖x − Tx‖²."""
    anchor = x
    while True:
        Tx = T(x)
        yield (step := pair(T, x, Tx))
        phi = 1 + 2 * T.inner(x, Tx, anchor, x) / step.squared_residual
        w = 1 / (phi + 1) if phi != -1 else math.inf  # only an expansive T gets there
        x = T.combine((w, anchor), (1 - w, Tx))


def fista(T: Operator[V], x: V) -> Iterator[Step[V]]:
    """x⁺ = Tz, z⁺ = x⁺ + Nesterov's weight·(x⁺ − x); restarts when ⟨z − x⁺, x⁺ − x⟩ > 0."""
    z, tau = x, 1.0
    while True:
        x_next = T(z)
        yield pair(T, z, x_next)
        if T.inner(z, x_next, x_next, x) > 0:
            tau = 1.0
        tau_next = (1 + math.sqrt(1 + 4 * tau**2)) / 2
        weight = (tau - 1) / tau_next
        z = T.combine((1 + weight, x_next), (-weight, x))
        x, tau = x_next, tau_next


@dataclass(frozen=True)
class Method:
    """An iteration and the values of its parameters."""

    name: str
    iterate: Callable[..., Iterator[Step[Any]]]
    parameters: Mapping[str, float] = field(default_factory=dict)
    needs_short_step: bool = False  # of at most 1/L
    allows_over_relaxation: bool = True


METHODS = {
    method.name: method
    for method in (
        Method("tkma", tkma, {"t": 0.5}),
        Method("picard", picard),
        Method("km", km, {"relax": 0.5}),
        Method("fast-km", fast_km, {"s": 1.0, "alpha": 50.0}),
        Method("halpern", halpern),
        Method("adaptive-halpern", adaptive_halpern),
        Method("fista", fista, needs_short_step=True, allows_over_relaxation=False),
        Method("inertial-tkma", inertial_tkma, {"t": 0.5}, allows_over_relaxation=False),
    )
}

# For solves that the user does not see.
QUICKEST = METHODS["fista"]

_VALID: dict[str, dict[str, float]] = {
    "t": {"above": 0, "below": 1},
    "relax": {"above": 0, "at_most": 1},
    "s": {"above": 0},
    "alpha": {"above": 2},
}


def choose_method(name: str = "tkma", **parameters: float | None) -> Method:
    """The named method, with each parameter that is not None checked and set."""
    check_choice("--method", name, METHODS)
    method = METHODS[name]
    given = {key: value for key, value in parameters.items() if value is not None}
    for key, value in given.items():
        if key not in method.parameters:
            owner = next(other.name for other in METHODS.values() if key in other.parameters)
            raise UsageError(
                f"--{key} belongs to {owner}, but the method is {name}. "
                f"Pass --method {owner}, or leave out --{key}."
            )
        check_range(f"--{key}", value, **_VALID[key])
    values = {key: float(value) for key, value in {**method.parameters, **given}.items()}
    return replace(method, parameters=values)
