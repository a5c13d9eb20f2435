import pytest
from torch import nn

import torchlie
from tests.auditing.models import chain
from tests.auditing.shifts.direct import conv, inputs, pool
from tests.browser import chromium, find_chromium


@pytest.mark.skipif(find_chromium() is None, reason="Chromium is not on the PATH")
def test_the_page_of_shifts(tmp_path):
    model = chain(first=conv(), down=nn.MaxPool2d(2), pool=pool())
    report = torchlie.audit(model, inputs(20, 20), "shifts")
    with chromium() as browser:
        page = browser.new_context(offline=True).new_page()
        page.goto(report.save(tmp_path / "audit.html").as_uri())
        assert page.locator("#map thead .angle").all_text_contents() == [
            f"by {k}" for k in (1, 2, 3, 4)
        ]
        assert page.locator("#map tbody .symmetry").all_inner_texts() == ["1", "2", "(2)"]
        cells = page.locator("#map tr.is-fault i").evaluate_all(
            "all => all.map(i => i.classList[0])"
        )
        assert cells == ["broken", "holds", "broken", "holds"]
        card = page.locator("details[open]")
        assert card.locator("summary code").all_inner_texts() == ["down"]
        assert card.locator(".errors circle").count() == 4 and "Blur" in card.inner_text()
        assert "°" not in page.locator("main").inner_text()
        page.set_viewport_size({"width": 360, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
