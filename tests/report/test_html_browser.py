from itertools import pairwise

import pytest
from torch import nn

from tests.browser import chromium, find_chromium
from tests.report.html_reports import HOSTILE, faulty, hostile, long, quick_audit, solid

pytestmark = pytest.mark.skipif(find_chromium() is None, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report offline. Afterwards nothing may have been fetched, logged or run."""
    context = browser.new_context(offline=True)
    page, events, path = context.new_page(), [], tmp_path / "audit.html"
    page.on("request", lambda request: request.url == path.as_uri() or events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, events.append)

    def visit(report, width=1200, notebook=False):
        if notebook:
            path.write_text(f"<meta charset=utf-8>{report._repr_html_()}", encoding="utf-8")
        else:
            report.save(path)
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    yield visit
    context.close()
    assert events == []


@pytest.mark.parametrize("width", [1200, 360])
@pytest.mark.parametrize("report", [faulty, hostile, long])
def test_the_finding_is_on_the_first_screen_and_nothing_sticks_out(visit, report, width):
    page = visit(report(), width)
    assert 0 < page.locator("#finding").bounding_box()["y"] < 300
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#map tbody i").first.bounding_box()["width"] >= 3


@pytest.mark.parametrize("width", [1200, 850, 360])
def test_the_headings_of_three_dimensions_do_not_overlap(visit, width):
    titles = visit(solid(), width).locator("#map thead .angle span")
    assert titles.all_text_contents() == ["rotations", "mirrors", "translations"]
    boxes = [title.bounding_box() for title in titles.all()]
    assert all(left["x"] + left["width"] <= right["x"] for left, right in pairwise(boxes))


def test_a_long_finding_is_folded_behind_its_first_cause(visit):
    model = nn.Sequential(nn.Conv2d(1, 2, 3, 2), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(8, 3))
    report = quick_audit(model)
    paragraphs = visit(report).locator("#finding p")
    assert paragraphs.count() == len(report.finding.splitlines())
    assert paragraphs.nth(1).is_visible() and not paragraphs.last.is_visible()
    paragraphs.page.get_by_text("more findings").click()
    assert paragraphs.last.is_visible()


def test_the_layer_at_fault_is_unfolded_with_its_figures(visit):
    unfolded = visit(faulty()).locator("details[open]")
    assert unfolded.locator("summary code").all_inner_texts() == ["block2.conv"]
    for figure in ("errors", "orbit", "where"):
        assert unfolded.locator(f".{figure} svg").bounding_box()["height"] > 100


def test_a_name_in_the_map_leads_to_its_layer(visit):
    page = visit(faulty())
    bars = page.locator("details").first.locator(".frequencies rect")
    assert bars.count() == len(faulty()["block1.conv"].frequencies) > 0
    assert not bars.first.is_visible()
    page.locator("#map").get_by_role("link", name="block1.conv").click()
    assert bars.first.is_visible()


def test_a_fault_among_200_layers_is_one_click_away(visit):
    page = visit(long())
    assert page.locator("#map").bounding_box()["height"] < 800
    page.locator("#map .scroll").evaluate("map => map.scrollTo(0, 0)")
    page.locator(".strip .is-fault").click()
    assert 0 < page.locator("#map tr.is-fault").bounding_box()["y"] < 800
    page.locator("#finding a").first.click()
    card = page.locator("details:has(:target)")
    assert card.locator("summary code").inner_text() == "150"
    assert 0 <= card.bounding_box()["y"] < 400


def test_names_are_shown_as_written(visit):
    page = visit(hostile())
    assert page.title() == f"Audit of {HOSTILE}"
    assert page.locator("#map tbody a").first.inner_text() == HOSTILE


def test_links_work_inside_a_notebook(visit):
    page = visit(faulty(), notebook=True)
    page.get_by_text("The whole report").click()
    frame = page.frame_locator("iframe")
    frame.locator("#map").get_by_role("link", name="block1.relu").click()
    assert frame.locator("details[open]:has(:target) summary code").inner_text() == "block1.relu"
