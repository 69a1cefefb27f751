import io
import sys
import zipfile
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl.utils.escape import unescape

import jaxmatch as jm
from jaxmatch.report import progress

Y = np.array([[1.0, -4.0], [2.0, -5.0], [0.0, -6.0], [3.0, -5.0]])
ODD = "a_b%<i>"


def means(params, y):
    return -((y[:, 0] - params[ODD]) ** 2) / 2 - (y[:, 1] - params["=1+1"]) ** 2 / 2


@pytest.fixture(scope="module")
def fits():
    regression = jm.iv("y ~ x", pd.DataFrame(Y, columns=["x", "y"]))
    return {"ML & co": jm.mle(means, {ODD: 0.0, "=1+1": 0.0}, Y), "OLS": regression}


def html_text(html):
    parser, pieces = HTMLParser(), []
    parser.handle_data = pieces.append
    parser.feed(html)
    return pieces


def test_text(fits):
    lines = [line.split() for line in jm.compare(fits).to_text().splitlines()]
    assert lines[1] == ["ML", "&", "co", "OLS"]
    assert lines[3:7] == [[ODD, "1.500***"], ["(0.500)"], ["=1+1", "-5.000***"], ["(0.500)"]]
    assert ["Observations", "4", "4"] in lines and ["Covariance", "hessian", "robust"] in lines


def test_keep_rename_digits_and_stars(fits):
    text = jm.compare(list(fits.values()), keep=["x", ODD], rename={ODD: "First"}, digits=1, stars=False).to_text()
    assert [line.split() for line in text.splitlines()[3:7:2]] == [["x", "0.2"], ["First", "1.5"]]
    assert "Intercept" not in text and "(2)" in text
    with pytest.raises(jm.InputError, match="Did you mean 'Intercept'"):
        jm.compare(fits, keep="intercept")


def test_labels_stay_text_in_every_format(fits, tmp_path):
    table = jm.compare(fits)
    assert ODD in html_text(table.to_html()) and ODD in html_text(fits["ML & co"].summary()._repr_html_())
    assert r"a\_b\%\textless{}i\textgreater{} & 1.500$^{***}$ &  \\" in table.to_latex()
    assert r"ML \& co" in table.to_latex() and "$-$5.000" in table.to_latex()
    assert r"| a\_b%&lt;i&gt; | 1.500\*\*\* |  |" in table.to_markdown()
    table.save(tmp_path / "t.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A4"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    table.save(tmp_path / "t.tex")
    assert (tmp_path / "t.tex").read_text() == table.to_latex() + "\n"
    with pytest.raises(jm.InputError, match="suffix"):
        table.save(tmp_path / "t.doc")


@pytest.mark.parametrize("digits", [2, 3])
def test_small_numbers_are_not_shown_as_zero(fits, digits):
    assert "e-07" in jm.compare(fits["OLS"].derive(lambda p: 1e-6 * p["x"]), digits=digits).to_text()


def test_a_fit_that_did_not_converge_is_marked_and_unstarred():
    with pytest.warns(jm.ConvergenceWarning):
        fit = jm.mle(means, {ODD: 9.0, "=1+1": 9.0}, Y, max_steps=0)
    text = jm.compare(fit).to_text()
    assert "NOT CONVERGED" in text and "9.000*" not in text


def test_the_coefficient_plot(fits, close_figures):
    axes = jm.plot_coefficients(fits, keep=[ODD, "x"], level=0.9).axes[0]
    axes.figure.canvas.draw()
    assert [label.get_text() for label in axes.get_yticklabels()] == [ODD, "x"]
    assert_allclose(
        axes.collections[0].get_segments()[0][:, 0], fits["ML & co"].tidy(0.9).loc[ODD, ["ci_low", "ci_high"]]
    )


def test_the_legend_of_the_coefficient_plot_covers_no_interval(close_figures):
    """No dot is in an upper corner, but the first interval runs through both."""
    errors = {"wide": [1.0, 0.01], "narrow": [0.01, 0.01]}
    fits = {name: jm.published(np.zeros(2), std_errors=np.array(own)) for name, own in errors.items()}
    axes = jm.plot_coefficients(fits).axes[0]
    axes.figure.canvas.draw()
    wide = axes.transData.transform_path(axes.collections[0].get_paths()[0])
    assert not wide.intersects_bbox(axes.get_legend().get_window_extent(), filled=False)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shown"), [(Terminal, 0, True), (Terminal, 1e6, False), (io.StringIO, 0, False)]
)
def test_progress_shows_for_long_work_on_a_terminal(monkeypatch, stream, delay, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    jm.bootstrap(lambda w: jm.mle(means, {ODD: 0.0, "=1+1": 0.0}, np.tile(Y, (9, 1)) ** 3, weights=w), 36, replicates=5)
    before, _, during = sys.stderr.getvalue().partition("Bootstrap")
    assert bool(during) == ("Maximising" in before) == shown and "Maximising" not in during


def test_a_legend_keeps_names_that_start_with_an_underscore(fits, close_figures):
    figure = jm.plot_coefficients({"_a": fits["OLS"], "$5 or $6": fits["OLS"], "b\x1b": fits["OLS"]})
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["_a", r"\$5 or \$6", r"b\x1b"]


def test_control_characters_break_no_format(fits, tmp_path, monkeypatch):
    names = ["a\x0bb", "two\nlines", "_x0041_"]
    table = jm.compare(dict.fromkeys(names, fits["OLS"]))
    assert table.to_text().splitlines()[1].split() == [r"a\x0bb", "two", "lines", "_x0041_"]
    for text in (table.to_markdown(), table.to_html(), table.to_latex()):
        assert "\x0b" not in text and "two lines" in text
    monkeypatch.setenv("HOME", str(tmp_path))
    table.save("~/t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
        content = "".join(book.read(name).decode() for name in book.namelist() if name.endswith(".xml"))
    assert all(unescape(content).count(name) == 1 for name in names)
