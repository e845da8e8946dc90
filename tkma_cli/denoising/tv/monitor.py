"""Live statistics of a solve, computed only when they will be shown."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tkma_cli.denoising.quality import psnr
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.statistics import Effort


class Table(Protocol):
    def due(self) -> bool: ...

    def show(self, *rows: Mapping[str, Any]) -> None: ...


@dataclass(frozen=True)
class Monitor:
    """`reference` is the clean counterpart of the image being solved, and `peak` its white."""

    table: Table | None = None
    label: str = ""
    reference: np.ndarray | None = None
    peak: float = 1.0

    def of_channels(self, channels: slice) -> "Monitor":
        return self if self.reference is None else replace(self, reference=self.reference[channels])

    def due(self) -> bool:
        return self.table is not None and self.table.due()

    def show(
        self, effort: Effort, certificate: Certificate, image: np.ndarray | None, place: str = ""
    ) -> None:
        row = statistics(effort, certificate)
        if self.reference is not None and image is not None:
            row["PSNR"] = psnr(image, self.reference, self.peak)
        if where := ", ".join(filter(None, (self.label, place))):
            row["at"] = where
        if self.table is not None:
            self.table.show(row)


def statistics(effort: Effort, certificate: Certificate) -> dict[str, Any]:
    return {
        "iteration": effort.iterations,
        "evaluations": effort.evaluations,
        "objective": certificate.objective,
        "residual": effort.residual,
        "error bound": certificate.error_bound,
    }
