"""What the command says about a result."""

from tkma_cli.commands.common.batch import Record
from tkma_cli.denoising.result import Result
from tkma_cli.engine.driver import Stop

BEST = "--best takes longer, and keeps more texture and fine detail."


def describe(target: str, result: Result, scores: Record) -> str:
    certificate = result.solution.certificate
    if result.refined:
        done = f"Wrote {target}, refined with groups of similar patches."
    else:
        its = "Beyond that repair, its" if result.is_repaired else "Its"
        done = (
            f"Wrote {target}. {its} {'stabilised ' * result.is_stabilised}values moved by "
            f"{certificate.change:.3g} on average (RMS), and are proved to be within "
            f"{certificate.error_bound:.3g} of the exact answer."
        )
    scored = f" PSNR {scores['psnr']:.2f} dB." if scores else ""
    if scores.get("ssim") is not None:
        scored += f" SSIM {scores['ssim']:.3f}."
    return f"{done} Solving took {result.seconds:.2f} s.{scored}"


def explain_shortfall(result: Result, limits: Stop) -> str:
    statistics = result.solution.statistics
    if result.status == "diverged":
        return f"{result.method} diverged. Try its default parameters."
    unmet = f"the tolerance was not met in {statistics.iterations:,} iterations"
    if statistics.has_spent(limits):
        return (
            f"{unmet}. Raise --max-iter or --max-evals, loosen the tolerance, "
            "or try --method fista."
        )
    return (
        f"{unmet}, and the bound has stopped falling. Loosen the tolerance with --max-error, "
        "or look for extreme values that are not data."
    )
