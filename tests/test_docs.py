import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests import orbits
from tests.pretrained import require_models

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


def words(text):
    """Without the figures, whose last digits depend on the machine."""
    return " ".join(re.sub(r"\d[\d.]*(e[-+]\d+)?", "0", text).split())


@pytest.mark.filterwarnings("ignore:equivariance, at epoch")  # the README's callback stops a fit
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=name)
def test_a_pages_snippets_run_in_order_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    namespace, printed = {"__name__": "snippet"}, ""
    blocks = re.findall(r"^```(python|output)\n(.*?)^```", page.read_text(), re.DOTALL | re.M)
    for number, (language, block) in enumerate(blocks, 1):
        if language == "python":
            require_models(block)
            exec(compile(block, f"{name(page)}, block {number}", "exec"), namespace)
            printed = words(capsys.readouterr().out)
        else:
            for excerpt in re.split(r"^\.\.\.$", block, flags=re.MULTILINE):
                assert words(excerpt) in printed


def test_the_command_line_snippet_runs(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "points.csv", orbits.running_example(rng), delimiter=",")
    (tmp_path / "digits").mkdir()
    for index, pixels in enumerate(rng.integers(256, size=(8, 17, 17), dtype=np.uint8)):
        Image.fromarray(pixels).save(tmp_path / "digits" / f"{index}.png")
    (tmp_path / "models.py").write_text("import torch\nbuild = lambda: torch.nn.Conv2d(1, 2, 1)\n")
    torch.save({"state_dict": torch.nn.Conv2d(1, 2, 1).state_dict()}, tmp_path / "last.ckpt")
    (snippet,) = snippets(ROOT / "docs" / "command-line.md", "sh")
    for line in snippet.splitlines():
        command = [sys.executable, "-m", *shlex.split(line)]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=300)
    assert (tmp_path / "audit.html").is_file()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
