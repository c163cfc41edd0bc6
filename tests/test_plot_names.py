"""A file's name stays text in a picture, and no picture or fit replaces an input."""

import os

import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from support import call

from mak_mpi import InputError, PowerSpectrum, plot, write_power_spectrum
from mak_mpi.parallel.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = 0.01 * np.arange(1, 30)
SPECTRUM = PowerSpectrum(K, (1e6 * K**2).astype(int), 1e3 / K, 0 * K, 0 * K, correlation=np.exp(-K))
AS_TYPED = ["run_$i_$j", "_first", "$x^2$", r"a\$b", "50% {é} #1"]
SPELLED = {"two\nlines": r"two\nlines", "\U00010330": r"\U00010330", os.fsdecode(b"caf\xe9"): r"caf\udce9"}


@pytest.fixture
def drawn(monkeypatch):
    """The lines that reach the picture as plain text."""
    lines = []
    draw_text = RendererAgg.draw_text

    def record(renderer, gc, x, y, words, prop, angle, ismath=False, mtext=None):
        if not ismath:
            lines.append(words)
        return draw_text(renderer, gc, x, y, words, prop, angle, ismath, mtext)

    monkeypatch.setattr(RendererAgg, "draw_text", record)
    return lines


def test_names_appear_in_both_legends(drawn, comm, common_path):
    tables = [common_path / f"{name}.txt" for name in (*AS_TYPED, *SPELLED)]
    on_root(comm, lambda: [write_power_spectrum(table, SPECTRUM) for table in tables])
    assert call("plot", "spectra", *tables, "-o", common_path / "a.png") == 0
    lines = comm.bcast(drawn)
    assert [lines.count(name) for name in (*AS_TYPED, *SPELLED.values())] == [2] * len(tables)


def test_names_appear_in_the_titles_of_slices(drawn, tmp_path):
    meshes = [tmp_path / "$i_$j.npy", tmp_path / f"{'w' * 200}.npy"]
    for mesh in meshes:
        np.save(mesh, np.random.default_rng(0).normal(size=(4, 4, 4)))
    plot("slice", meshes, tmp_path / "a.png", boxsize=100)
    assert "$i_$j, z = 50" in drawn
    assert "".join(drawn).count("w") == 200


def test_power_labels_its_curve_with_the_input(drawn, tmp_path):
    np.save(tmp_path / "_$a_$.npy", np.random.default_rng(0).normal(size=(8, 8, 8)))
    assert call("power", tmp_path / "_$a_$.npy", "--box", 100, "--plot", tmp_path / "a.png") == 0
    assert "_$a_$.npy" in drawn


PAIR = "--wiggle a --no-wiggle b --errors gaussian"


@pytest.mark.parametrize(
    "command",
    [
        "plot spectra a input.png -o input.png",
        "plot spectra link -o input.png",
        "covariance a input.png -o new --plot input.png",
        "power input.png --plot input.png",
        "power a --cross input.png --plot input.png",
        f"fit {PAIR} --pk input.png -o input.png",
        f"fit {PAIR} --pk-no-wiggle link -o input.png",
        f"fit {PAIR} --initial-wiggle input.png --initial-no-wiggle b -o input.png",
        f"fit {PAIR} --initial-wiggle a --initial-no-wiggle input.png -o input.png",
    ],
)
def test_no_input_is_overwritten(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b", "input.png"):
        write_power_spectrum(name, SPECTRUM)
    os.symlink("input.png", "link")
    assert call(*command.split(), "--overwrite") == 2
    assert "input.png is also an input" in capsys.readouterr().err
    assert (tmp_path / "input.png").read_bytes() == (tmp_path / "a").read_bytes()


@pytest.mark.parametrize("command", ["power", "covariance"])
def test_a_picture_does_not_replace_its_own_table(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert call(command, "input", "-o", "a.png", "--plot", tmp_path / "a.png") == 2
    assert "both the table and the picture" in capsys.readouterr().err


def test_the_function_keeps_its_input_too(tmp_path):
    write_power_spectrum(tmp_path / "a.svg", SPECTRUM)
    with pytest.raises(InputError, match="also an input"):
        plot("spectra", [tmp_path / "a.svg"], tmp_path / "a.svg", overwrite=True)
