import pytest
from PIL import Image

from tkma_cli.commands.figures.quantities import Y_QUANTITIES

PLOT = ("residual-plot", "denoise", "noisy.npy", "--mu", 10, "--max-iter", 12)
REDRAW = ("residual-plot", "redraw", "h.csv")
AWKWARD = "[bold]$x^$ [/]"


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_a_redrawn_history_is_the_same_file(tkma, noisy, tmp_path, name, start):
    assert tkma(*PLOT, "--t", "0.3,0.6", "--history", "h.csv", "-o", name).status == 0
    (tmp_path / "noisy.npy").unlink()
    assert tkma(*REDRAW, "-o", f"b{name}").status == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert (tmp_path / name).read_bytes() == (tmp_path / f"b{name}").read_bytes()


@pytest.mark.parametrize("x", ["iterations", "evaluations", "time"])
def test_every_quantity_is_drawn_in_the_terminal(tkma, noisy, x):
    ys = [y for y in Y_QUANTITIES if y not in ("hidden-error", "test-rmse")]
    done = tkma(*PLOT, "--reference", "clean.npy", "--x", x, "--y", ",".join(ys))
    lines = done.stdout.decode().splitlines()
    assert "Warning" not in done.stderr
    assert all(Y_QUANTITIES[y].label in lines for y in ys)
    assert any("/ 1/k" in line for line in lines)


def test_completion_is_plotted(tkma):
    generated = ("--size", "9x9", "--rank", 1, "--observed", 0.7, "--radius", 5, "--max-iter", 5)
    done = tkma("residual-plot", "complete", *generated, "--y", "hidden-error", "-o", "a.png")
    assert done.status == 0
    assert Image.open("a.png").format == "PNG"


def test_brackets_and_dollars_print_as_they_are(tkma, tmp_path):
    rows = "".join(f"{AWKWARD},{k},{k},{k},{2.0**-k}\n" for k in range(4))
    (tmp_path / "h.csv").write_text(f"method,iterations,evaluations,seconds,residual\n{rows}")
    assert tkma(*REDRAW, "--title", AWKWARD).stdout.decode().count(AWKWARD) == 2
    assert tkma(*REDRAW, "--title", AWKWARD, "-o", "a.svg").status == 0
    assert (tmp_path / "a.svg").read_text().count(f"<!-- {AWKWARD} -->") == 2


def test_redraw_picks_methods(tkma, noisy):
    tkma(*PLOT, "--history", "h.csv")
    legend = tkma(*REDRAW, "--methods", "fista,km").stdout.decode().splitlines()[-1]
    assert legend.split() == ["K", "km", "S", "fista", "/", "1/k"]
    tkma(*REDRAW, "--methods", "newton").assert_refused(2, "newton", "fista")


def test_what_cannot_be_drawn_is_refused(tkma, noisy):
    tkma(*PLOT, "--y", "psnr").assert_refused(2, "psnr", "clean image", "--reference")
    tkma(*PLOT, "--y", "theta", "--methods", "km").assert_refused(2, "theta", "tkma")
    tkma(*PLOT, "--y", "speed").assert_refused(2, "speed", "theta-sum")
    tkma(*PLOT, "--x", "speed").assert_refused(2, "speed", "evaluations")
    tkma(*PLOT, "--report", "-").assert_refused(2, "standard output")
    tkma(*PLOT, "--history", "h.csv")
    tkma(*REDRAW, "--y", "psnr").assert_refused(1, "h.csv", "clean image")
    tkma("residual-plot", "redraw", "noisy.npy").assert_refused(1, "noisy.npy", "not a history")
