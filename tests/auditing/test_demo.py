import re
import runpy
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_demo_finds_the_fault_and_repairs_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["audit_demo.py", "--quick"])
    runpy.run_path(str(EXAMPLES / "audit_demo.py"), run_name="__main__")
    printed, bars = capsys.readouterr()
    assert "At fault: `block2.norm" in printed and bars == ""
    assert re.search(r"After: +(\S+) of upright digits, and \1 of turned ones", printed)
    assert "block2.norm" in (tmp_path / "outputs/audit_demo.html").read_text(encoding="utf-8")
