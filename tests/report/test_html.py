import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from tests.report.html_reports import HOSTILE, faulty, hostile, long, quick_audit, smoothing
from torchlie.report.html import figures, render


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [found[attribute] for _, found in self.tags if attribute in found]


def test_the_page_is_one_file_in_the_right_order(tmp_path):
    page = Parsed(faulty().save(tmp_path / "audit.html").read_text(encoding="utf-8"))
    ids = page.values("id")
    assert ids.index("finding") < ids.index("map") < ids.index("layers")
    assert len(set(ids)) == len(ids) and not page.values("src")
    assert {link.removeprefix("#") for link in page.values("href")} <= set(ids)
    assert "url(" not in page.text and "@import" not in page.text
    for paragraph in faulty().finding.splitlines():
        assert paragraph.replace("`", "") in page.text


def test_the_map_has_every_measurement():
    report, titles = faulty(), Parsed(render(faulty())).values("title")
    at_90 = [title for title in titles if title.startswith("90°")]
    assert at_90 == [
        f"90°: {layer.status[90]}, error {layer.error[90]:.2g}" for layer in report.layers
    ]
    cells = [title for title in titles if re.match(r"\d+°", title)]
    assert len(cells) == len(report.layers) * len(report.angles)


@pytest.mark.parametrize("show", [render, lambda report: report._repr_html_()])
def test_names_stay_text(show):
    page = Parsed(show(hostile()).encode().decode())
    for each in (page, *map(Parsed, page.values("srcdoc"))):
        assert HOSTILE in each.text
        assert not {tag for tag, _ in each.tags} & {"script", "img"}
        assert not each.values("onerror")


def test_a_notebook_gets_the_finding_and_no_global_style():
    page = Parsed(faulty()._repr_html_())
    assert "the break starts at block2.conv." in page.text
    assert "style" not in {tag for tag, _ in page.tags}


@pytest.mark.parametrize(
    "report",
    [
        lambda: quick_audit(smoothing(2), count=2),
        lambda: quick_audit(smoothing(2), "D4", angles=[90]),
        lambda: quick_audit(smoothing(2), angles=[10.5, 200]),
        lambda: replace(faulty(), skipped={"tokenizer": "returns no tensor"}),
        long,
    ],
    ids=["too few inputs", "mirrors", "odd angles", "skipped layers", "200 layers"],
)
def test_no_nan_reaches_the_page(report):
    page = render(report())
    assert not re.search(r"\b(nan|inf|None)\b(?!:)", page)
    assert page.count("<details") == len(report().layers)


def test_an_error_map_is_drawn_top_row_first():
    (worst,) = (tile for tile in figures.tiles([[0, 0, 4], [2, 0, 0]]) if tile.share == 1)
    assert worst.x > figures.WIDTH / 2 and worst.y + worst.side <= figures.HEIGHT / 2


def test_a_circle_is_drawn_as_one():
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = (1e-3 * np.stack([np.cos(angles), np.sin(angles)], 1)).tolist()
    dots, line = figures.orbit_paths(circle, circle)
    places = np.array(re.findall(r"M(\S+) ([\d.]+)", dots), dtype=float)
    radii = np.linalg.norm(places - [figures.WIDTH / 2, figures.HEIGHT / 2], axis=1)
    assert np.ptp(radii) < 0.2 and figures.HEIGHT / 3 < radii[0] < figures.HEIGHT / 2
    assert (line.count("M"), line.count("L")) == (1, 64)
