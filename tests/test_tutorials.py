"""The tutorials, each in a real kernel, and what a notebook shows of reports and fits."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

from tests.browser import chromium, find_chromium
from tests.pretrained import require_models

ROOT = Path(__file__).parents[1]


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a tutorial, and gives what its cells display, by media type."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def execute(name):
        notebook = nbformat.read(ROOT / "docs" / "tutorials" / f"{name}.ipynb", 4)
        require_models("\n".join(cell.source for cell in notebook.cells))
        kernel = AsyncKernelManager(transport="ipc")
        NotebookClient(notebook, km=kernel, timeout=600).execute(cleanup_kc=True)
        shown = {}
        for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
            for kind, content in output.get(
                "data", {output.get("name"): output.get("text")}
            ).items():
                shown.setdefault(kind, []).append(content)
        assert shown.get("stderr") is None
        return shown

    return execute


def test_debugging_a_cnn(execute):
    shown = execute("cnn")
    printed = "".join(shown["stdout"])
    assert "At fault: `head`" in printed and "`norm` will break" in printed
    [display] = shown["text/html"]
    if find_chromium() is None:
        pytest.skip("Chromium is not on the PATH")
    with chromium() as browser:
        page = browser.new_context(offline=True).new_page()
        page.set_content(display)
        assert page.get_by_text("The output is not equivariant to C4").is_visible()
        at_fault = page.locator("tr", has_text="AT FAULT").all_inner_texts()
        assert [row.split()[0] for row in at_fault] == ["down", "head"]
        assert not page.locator("iframe").is_visible()


def test_auditing_a_molecular_network(execute):
    shown = execute("molecules")
    [display] = shown["text/html"]
    assert "The output is equivariant to E(3)." in display and "4x0e+4x1o+2x2e" in display
    printed = "".join(shown["stdout"])
    for cause in ("normalises across", "absolute positions", "mirror image"):
        assert printed.count(cause) == 1


def test_finding_cycles(execute):
    shown = execute("cycles")
    [display] = shown["text/html"]
    assert "pproximate" in display and "SO(2)" in display
    assert len(shown["image/png"]) == 2
    assert "none (p = " in "".join(shown["stdout"])
