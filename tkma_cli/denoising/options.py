"""What to compute. Whatever is None is chosen from the image."""

from dataclasses import dataclass

from tkma_cli.denoising.tv.model import TV_KINDS
from tkma_cli.runtime.errors import UsageError, check_choice, check_count, check_range

NOISE_KINDS = ("gaussian", "photon", "speckle")
OUTPUT_TYPES = ("same", "float32")


@dataclass(frozen=True, kw_only=True)
class Options:
    """`mu` and `sigma` hold one value, or one for each channel.

    `hints` asks for a look at whether other options would help.
    """

    mu: tuple[float, ...] | None = None
    tv: str | None = None
    sigma: tuple[float, ...] | None = None
    strength: float | None = None
    seed: int = 0
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    best: bool = False
    noise: str | None = None
    outliers: bool | None = None
    fill_missing: bool = False
    dtype: str | None = None
    hints: bool = False

    def __post_init__(self) -> None:
        for option, values in (("--mu", self.mu), ("--sigma", self.sigma)):
            for value in values or ():
                check_range(option, value, at_least=0)
        check_choice("--tv", self.tv, TV_KINDS)
        check_choice("--noise", self.noise, NOISE_KINDS)
        check_choice("--dtype", self.dtype, OUTPUT_TYPES)
        check_range("--strength", self.strength, at_least=0)
        check_count("--seed", self.seed, at_least=0)
        for option, steers in (("--sigma", self.sigma), ("--strength", self.strength)):
            if self.mu is not None and steers is not None and not self.best:
                raise UsageError(f"{option} steers the choice of μ. Leave out either it or --mu.")

    @property
    def factor(self) -> float:
        """On the chosen μ, and on the noise that refining removes."""
        return 1 if self.strength is None else self.strength

    @property
    def keeps_values(self) -> bool:
        """Whether no noise is to be removed."""
        return self.strength == 0 or (self.mu is not None and not any(self.mu))

    @property
    def measures_noise(self) -> bool:
        """A given μ or σ is in the image's own units, which then stay as they are."""
        return self.mu is None and self.sigma is None and not self.keeps_values

    @property
    def may_transform(self) -> bool:
        if self.noise is None:
            return self.best and self.measures_noise
        return self.noise != "gaussian" and not self.keeps_values

    @property
    def replaces_outliers(self) -> bool:
        return (self.best and not self.keeps_values) if self.outliers is None else self.outliers

    def count_copies(self, has_mask: bool) -> int:
        """How many images of floats the stages may hold, beside the input and the output."""
        before = self.replaces_outliers + self.may_transform + (has_mask or self.fill_missing)
        return before + bool(before or self.best)


def per_channel(option: str, values: tuple[float, ...] | None, channels: int) -> list[float | None]:
    if values is not None and len(values) not in (1, channels):
        raise UsageError(
            f"{option} lists {len(values)} values, but must have one, or one for each channel that "
            f"is solved separately ({channels} here)."
        )
    return [float(values[at % len(values)]) if values else None for at in range(channels)]
