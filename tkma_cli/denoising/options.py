"""What to compute. Whatever is None is chosen from the image."""

from dataclasses import dataclass

from tkma_cli.denoising.tv.model import TV_KINDS
from tkma_cli.runtime.errors import UsageError, check_choice, check_count, check_range


@dataclass(frozen=True)
class Options:
    """`mu` and `sigma` hold one value, or one for each channel."""

    mu: tuple[float, ...] | None = None
    tv: str | None = None
    sigma: tuple[float, ...] | None = None
    strength: float | None = None
    seed: int = 0
    axes: str | None = None
    spacing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for option, values in (("--mu", self.mu), ("--sigma", self.sigma)):
            for value in values or ():
                check_range(option, value, at_least=0)
        check_choice("--tv", self.tv, TV_KINDS)
        check_range("--strength", self.strength, at_least=0)
        check_count("--seed", self.seed, at_least=0)
        for option, steers in (("--sigma", self.sigma), ("--strength", self.strength)):
            if self.mu is not None and steers is not None:
                raise UsageError(f"{option} steers the choice of μ. Leave out either it or --mu.")


def per_channel(option: str, values: tuple[float, ...] | None, channels: int) -> list[float | None]:
    if values is not None and len(values) not in (1, channels):
        raise UsageError(
            f"{option} lists {len(values)} values, but must have one, or one for each channel that "
            f"is solved separately ({channels} here)."
        )
    return [float(values[at % len(values)]) if values else None for at in range(channels)]
