"""Live statistics of a solve, computed only when they will be shown."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tkma_cli.denoising.metrics import psnr
from tkma_cli.denoising.tv.certificate import Certificate
from tkma_cli.denoising.tv.statistics import Statistics


class Table(Protocol):
    def due(self) -> bool: ...

    def show(self, *rows: Mapping[str, Any]) -> None: ...


@dataclass(frozen=True)
class Monitor:
    """`reference` is the clean counterpart of the image being solved, and `peak` its full scale."""

    table: Table | None = None
    label: str = ""
    reference: np.ndarray | None = None
    peak: float = 1.0

    def of_channels(self, channels: slice) -> "Monitor":
        return self if self.reference is None else replace(self, reference=self.reference[channels])

    def due(self) -> bool:
        return self.table is not None and self.table.due()

    def show(
        self,
        statistics: Statistics,
        certificate: Certificate,
        image: np.ndarray | None,
        place: str = "",
    ) -> None:
        row = table_row(statistics, certificate)
        if self.reference is not None and image is not None:
            row["PSNR"] = psnr(image, self.reference, self.peak)
        if where := ", ".join(filter(None, (self.label, place))):
            row["at"] = where
        if self.table is not None:
            self.table.show(row)


def table_row(statistics: Statistics, certificate: Certificate) -> dict[str, Any]:
    return {
        "iteration": statistics.iterations,
        "evaluations": statistics.evaluations,
        "objective": certificate.objective,
        "residual": statistics.residual,
        "error bound": certificate.error_bound,
    }
