"""The plots and the page show the fit's own numbers, and a file's text only as text."""

import base64
import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest
from market_samples import CLEAN, EXPIRIES, STRIKES, read

import jaxsv as sv

MARKUP = '<script>alert("x")</script>'


@pytest.fixture(scope="module")
def fit():
    rows = [[f"strike {MARKUP[:8]}" if cell == "strike" else cell for cell in row] for row in CLEAN]
    return sv.calibrate(sv.BlackScholes, read(rows))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data}|"


def test_the_page_is_self_contained_and_holds_text_as_text(fit, tmp_path):
    heston = sv.Heston(0.04, 2.0, 0.05, 0.5, -0.7)
    stderr = {"v0": 0.0012, "theta": np.inf, "xi": 0.1, "rho": 0.1}
    failed = dataclasses.replace(fit, model=heston, stderr=stderr, converged=False, message="stuck")
    sv.report.write(path := tmp_path / "fit.html", failed, source=MARKUP)
    page = Page(path.read_text(encoding="utf-8"))
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "iframe"}
    pictures = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(pictures) == 4
    for picture in pictures:
        assert base64.b64decode(picture.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    for expected in (
        f"Heston fitted to {MARKUP}",
        f"'strike {MARKUP[:8]}'",
        "did not converge: stuck",
        "v0|0.040000|0.0012|kappa|2.0000|fixed|theta|0.050000|undetermined",
        "Feller ratio|0.8:",
        f"RMSE|{100 * np.std(fit.surface.vol):.4f}",
        "in the money|36",
    ):
        assert expected in page.text


def test_the_plots_hold_the_fits_numbers(fit):
    surface, first = fit.surface, slice(len(STRIKES))
    panels = sv.report.smiles(fit).axes
    assert len(panels) == len(EXPIRIES)
    market, model = panels[0].lines
    np.testing.assert_allclose(market.get_xdata(), (surface.strike / surface.forward)[first])
    np.testing.assert_allclose(market.get_ydata(), 100 * surface.vol[first])
    np.testing.assert_allclose(model.get_ydata(), 100 * fit.model.sigma)
    band = panels[0].collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*(100 * surface.bid[first]), *(100 * surface.ask[first])}
    assert [panel.get_title()[:4] for panel in sv.report.smiles(fit, 2).axes] == ["37 d", "282 "]

    colours = sv.report.residuals(fit).axes[0].collections[0].get_array()
    np.testing.assert_allclose(colours, 100 * (fit.vols - surface.vol))
    days, vols = sv.report.term_structure(fit).axes[0].lines[0].get_data()
    np.testing.assert_allclose(vols, 20 + (1 - 30 * 0.025) * days / 365, atol=0.03)
    np.testing.assert_allclose(
        sv.report.history(fit).axes[0].lines[0].get_ydata(), 100 * fit.history
    )


@pytest.mark.filterwarnings("error")
def test_one_expiry_without_spreads(fit):
    surface = sv.Surface.from_vols([110, 90], 1.0, [0.19, 0.21], sv.Market(100))
    small = dataclasses.replace(fit, surface=surface, vols=np.full(2, 0.2))
    assert "2 quotes on one expiry of 365 days" in sv.report.html(small)
