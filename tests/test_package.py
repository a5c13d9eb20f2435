import ast
import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from torchlie._extras import require

ROOT = Path(__file__).parents[1]
LEVELS = {
    "models": 0, "groups": 0, "liepca": 0, "detection": 1, "symmetry": 1, "checking": 2,
    "report": 3, "auditing": 4, "repairing": 5, "nn": 5, "analysis": 6, "cli": 7, "lightning": 7,
}  # fmt: skip


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_imports_point_down():
    upward = set()
    for package, level in LEVELS.items():
        for path in (ROOT / "torchlie" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchlie."):
                    target = node.module.split(".")[1]
                    if target != package and LEVELS.get(target, -1) >= level:
                        upward.add((path.relative_to(ROOT).as_posix(), target))
    assert not upward


def test_no_two_folders_import_each_other():
    """A folder's own files count as one more folder beside those inside it."""
    edges = set()
    for path in (ROOT / "torchlie").glob("*/**/*.py"):
        source = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchlie."):
                target = tuple(node.module.split("."))
                target = target if ROOT.joinpath(*target).is_dir() else target[:-1]
                fork = 1 + sum(source[:n] == target[:n] for n in range(1, len(source) + 1))
                edges.add((".".join(source[:fork]), ".".join(target[:fork])))
    assert not ", ".join(f"{a} and {b}" for a, b in sorted(edges) if a < b and (b, a) in edges)


def test_the_fast_tests_exist_and_reach_every_folder_of_tests():
    listed = [ROOT / line for line in (ROOT / "tests" / "fast.txt").read_text().split()]
    assert [path for path in listed if not path.is_file()] == []
    folders = {path.parent for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders - {path.parent for path in listed} == {ROOT / "tests" / "escnn"}


def test_a_class_name_means_one_thing():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "torchlie").rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if type(node) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_heavy_packages_stay_unloaded():
    heavy = {"ot", "e2cnn", "lightning", "pytorch_lightning", "matplotlib"}
    code = "import sys, torchlie; torchlie.audit, torchlie.detect, torchlie.nn; print(*sys.modules)"
    assert heavy.isdisjoint(run(sys.executable, "-c", code).split())


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"torchlie-detect\[plot\]"):
        require("matplotlib", "plot")


AUDIT = """
import pathlib, torch, torchlie
assert pathlib.Path(torchlie.__file__).parent == pathlib.Path.cwd() / "site" / "torchlie"
assert pathlib.Path("site/torchlie/py.typed").exists()
model = torch.nn.Sequential(torch.nn.AvgPool2d(3, 1), torch.nn.Conv2d(1, 4, 3))
report = torchlie.audit(model, torch.randn(8, 1, 17, 17))
report.save("audit.html")
print(report.first_break("C4").name)
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_audits_outside_the_checkout(source, tmp_path):
    project = tmp_path / "project"
    shutil.copytree(ROOT / "torchlie", project / "torchlie")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", project)
        (requirement,) = (project / "dist").glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            run("git", *command, cwd=project)
        requirement = f"git+{project.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", *offline, "-t", tmp_path / "site", requirement)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert run(sys.executable, "-c", AUDIT, cwd=tmp_path, env=environment).strip() == "1"
