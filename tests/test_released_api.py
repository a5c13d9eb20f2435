"""A program written against a release keeps working: its API may grow, and never shrink.

released_api.txt has a line for each thing that is public, with what it offered. For a call, `2:x`
is a second positional parameter, `x=` a keyword, `x~3` its default, and `!x` must be given.
When a release is made, `python -m tests.test_released_api` adds what is new to that file.
"""

import inspect
import os
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import mock

import click
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch import nn

import torchlie
import torchlie.detection
from tests.lightning.runs import classifier, loader, trainer
from torchlie.cli.main import main

RELEASED = Path(__file__).with_name("released_api.txt")
# Where the `**options` of a signature go.
PASSED_ON = {
    "assert_equivariant": "audit",
    "Detect": "detect_batch",
    "OrbitDetection": "detect_batch",
}
MODELS = """
import torch
sound = lambda: torch.nn.Conv2d(1, 2, 1)
broken = lambda: torch.nn.Conv2d(1, 2, 3)
def interrupted():
    raise KeyboardInterrupt
"""


def read_released():
    lines = (line.partition(":") for line in RELEASED.read_text().splitlines())
    return {owner: set(offers.split()) for owner, _, offers in lines}


def breaks(released, today):
    """What was offered and is gone, and what must be given that was not needed."""
    found = []
    for owner, then in released.items():
        now = today.get(owner, set())
        found += [f"{owner} lost {word}" for word in then - now if word[0] != "!"]
        found += [f"{owner} now needs {word[1:]}" for word in now - then if word[0] == "!"]
    return sorted(found)


def parameters(call):
    offers = set()
    for place, (name, one) in enumerate(inspect.signature(call).parameters.items(), 1):
        if one.kind is one.VAR_KEYWORD:
            further = inspect.signature(getattr(torchlie, PASSED_ON[call.__name__])).parameters
            offers |= {f"{p.name}=" for p in further.values() if p.kind is p.KEYWORD_ONLY}
            continue
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            offers.add(f"{place}:{name}")
        if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD):
            offers.add(f"{name}=")
        if one.default is one.empty and one.kind is not one.VAR_POSITIONAL:
            offers.add(f"!{name}")
        offers |= default(name, one.default)
    return offers


def default(name, value):
    plain = value is None or isinstance(value, str | int | float | tuple)
    return {f"{name}~{value!r}".replace(" ", "")} if plain else set()


def members(owner, instance):
    """Read off an instance, so that a field may become a property."""
    foreign = [
        base for base in type(instance).__mro__ if not base.__module__.startswith("torchlie")
    ]
    inherited = {name for base in foreign for name in dir(base)} - {"forward"}
    names = {name for name in dir(instance) if name[0] != "_" and name not in inherited}
    names = {name for name in names - {"training"} if hasattr(instance, name)}
    special = ("__len__", "__iter__", "__getitem__", "__contains__", "_repr_html_")
    found = {owner: names | {name for name in special if hasattr(instance, name)}}
    for name in names:
        if inspect.ismethod(method := getattr(instance, name)):
            found[f"{owner}.{name}()"] = parameters(method)
    return found


def circle():
    angles = torch.linspace(0, 2 * torch.pi, 101)[:-1, None] * torch.tensor([1, 3])
    return torch.cat([angles.cos(), angles.sin()], 1) + 0.01 * torch.randn(100, 4)


def python_api():
    torch.manual_seed(0)
    found, results = {}, (torchlie.Fit, torchlie.AuditReport, torchlie.LayerReport, torchlie.Fault)
    for module in (torchlie, torchlie.nn, torchlie.analysis, torchlie.lightning):
        calls = {name: getattr(module, name) for name in module.__all__}
        found[module.__name__] = set(calls)
        for name, call in calls.items():
            if call not in results:  # users get these, and never build them
                found[f"{module.__name__}.{name}()"] = parameters(call)
    found["torchlie"] |= {"__version__", "analysis", "lightning", "nn"} & set(dir(torchlie))
    found["torchlie.detection"] = {"Candidate", "Fits"} & set(dir(torchlie.detection))
    found["torchlie.detection.Fits()"] = parameters(torchlie.detection.Fits)

    points = circle()
    fits = torchlie.detect_batch([points], "SO(2)")
    report = torchlie.audit(nn.Conv2d(1, 2, 3), torch.randn(8, 1, 9, 9), angles=4, orbits=False)
    regression = torchlie.analysis.HarmonicRegression(fits[0], 2).fit(points, points[:, 0])
    instances = {
        "Fit": fits[0],
        "Fits": fits,
        "Candidate": fits[0].candidates[0],
        "AuditReport": report,
        "LayerReport": report.layers[0],
        "Outcome": next(iter(report.layers[0].outcomes.values())),
        "Fault": report.faults()[0],
        "HarmonicRegression": regression,
        "OrbitDensity": torchlie.analysis.OrbitDensity(fits[0], points),
        "ClosestAlgebra": torchlie.nn.ClosestAlgebra("SO(2)", (1, 3)),
        "EquivarianceAudit": torchlie.lightning.EquivarianceAudit(),
        "OrbitDetection": torchlie.lightning.OrbitDetection("head"),
    }
    for name in ("Detect", "EquivarianceLoss", "LiePCA", "OrbitLoss", "Orthonormalize"):
        instances[name] = getattr(torchlie.nn, name)()
    for owner, instance in instances.items():
        found |= members(owner, instance)
    found["keys of Fit.to_dict"] = set(fits[0].to_dict())
    found["keys of Fits.to_records"] = set(fits.to_records()[0])
    found["keys of AuditReport.to_dict"] = set(stored := report.to_dict())
    found["keys of a stored layer"] = set(stored["layers"][0])
    found["keys of a stored fault"] = set(stored["all_faults"][0])
    return found


def flags(command):
    """`--flag` stands alone, `--flag=` takes a value, and `--flag=...` may be repeated."""
    offers = set()
    for option in command.get_params(click.Context(command, **main.context_settings)):
        spellings = [*option.opts, *option.secondary_opts]
        if option.required:
            offers.add(f"!{spellings[0]}")
        if option.default not in (None, False, ()):
            offers |= default(max(option.opts, key=len), option.default)
        if isinstance(option, click.Argument):
            offers |= {spellings[0], f"{spellings[0]}..." if option.nargs < 0 else spellings[0]}
        elif option.is_flag:
            offers |= set(spellings)
        else:
            values = ["", *getattr(option.type, "choices", ()), "..." if option.multiple else ""]
            offers |= {f"{spelling}={value}" for spelling in spellings for value in values}
    return offers


def command_line():
    commands = {"torchlie": main, **main.commands}
    found = {f"command {name}": flags(command) for name, command in commands.items()}
    Path("released_models.py").write_text(MODELS)
    np.save("images.npy", np.random.default_rng(0).random((8, 1, 9, 9)))
    np.save("blob.npy", np.random.default_rng(0).normal(size=(50, 2)))
    audit = "--images images.npy --angles 4 --no-orbits"
    cases = {
        "met": f"audit released_models.py:sound {audit} --require C4",
        "not-met": f"audit released_models.py:broken {audit} --require C4",
        "fault": f"audit released_models.py:broken {audit}",
        "interrupted": f"audit released_models.py:interrupted {audit}",
        "no-orbit": "detect blob.npy --group SO(2)",
        "bad-input": "detect gone.csv",
        "bad-flag": "detect blob.npy --gone",
    }
    with mock.patch.object(sys, "path", list(sys.path)):
        codes = {name: CliRunner().invoke(main, words).exit_code for name, words in cases.items()}
    return found | {"exit codes": {f"{name}={code}" for name, code in codes.items()}}


def logged():
    callbacks = [
        torchlie.lightning.EquivarianceAudit(group="D4", layers="net.conv", on_break="ignore"),
        torchlie.lightning.OrbitDetection("net.flat", "SO(2)"),
        *(
            torchlie.lightning.EquivarianceAudit(
                inputs, group, name=name, layers=layer, on_break="ignore", forward=forward
            )
            for name, inputs, group, layer, forward in [
                ("shifts", torch.randn(8, 1, 20, 20), "shifts", ["net.conv", ""], None),
                ("points", torch.randn(8, 5, 3), "E(3)", "", lambda _, x: x.norm(dim=-1)),
                ("sets", torch.randn(8, 5, 3), "permutations", "", lambda _, x: x.sum(1)),
                ("volumes", torch.randn(8, 1, 4, 4, 4), "octahedral", "", lambda _, x: x.relu()),
            ]
        ),
        torchlie.lightning.OrbitDetection(
            "", name="labelled", images=circle(), labels=torch.arange(100), forward=lambda _, x: x
        ),
    ]
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there
        run = trainer("logs", *callbacks, max_epochs=1)
        run.fit(classifier(), loader())
    return {
        "logged keys": set(run.callback_metrics),
        "logged files": {path.name for path in Path("logs").iterdir()},
    }


def offered():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return python_api() | command_line() | logged()


@pytest.fixture(scope="module")
def today():
    return offered()


def test_nothing_released_is_lost(today):
    assert breaks(read_released(), today) == []


@pytest.mark.parametrize(
    ("owner", "word"),
    [
        ("torchlie.nn", "OrbitLoss"),
        ("torchlie.nn.Detect()", "max_memory="),
        ("LayerReport", "mirror_error"),
        ("Fit.sample()", "2:seed"),
        ("torchlie.detect()", "group~'auto'"),
        ("command detect", "--no-refine"),
        ("command audit", "--count~64"),
        ("exit codes", "not-met=1"),
        ("logged keys", "orbit/formed"),
    ],
)
def test_each_kind_of_loss_is_seen(today, owner, word):
    lacking = today | {owner: today[owner] - {word}}
    assert f"{owner} lost {word}" in breaks(read_released(), lacking)


@pytest.mark.parametrize(
    ("later", "problem"),
    [
        (lambda points, group=0, *, dim=0: 0, None),
        (lambda points=0, group=0, dim=0, *, labels=0: 0, None),
        (lambda points, group=0, *, dim=1: 0, "lost dim~0"),
        (lambda points, group=0: 0, "lost dim="),
        (lambda points, labels=0, group=0, *, dim=0: 0, "lost 2:group"),
        (lambda points, *, group=0, dim=0: 0, "lost 2:group"),
        (lambda points, /, group=0, *, dim=0: 0, "lost points="),
        (lambda points, group, *, dim=0: 0, "now needs group"),
        (lambda points, group=0, *, dim=0, labels: 0, "now needs labels"),
    ],
)
def test_a_signature_may_only_grow(later, problem):
    released = {"f": parameters(lambda points, group=0, *, dim=0: 0)}
    found = breaks(released, {"f": parameters(later)})
    assert f"f {problem}" in found if problem else not found


def test_options_that_are_passed_on_are_accepted():
    """A signature with `**options` would go on promising what its body no longer takes."""
    released = read_released()
    calls = {
        "torchlie.nn.Detect()": (torchlie.nn.Detect, (), torchlie.detect_batch),
        "torchlie.lightning.OrbitDetection()": (
            torchlie.lightning.OrbitDetection,
            ("head",),
            torchlie.detect_batch,
        ),
        "torchlie.assert_equivariant()": (
            torchlie.assert_equivariant,
            (nn.Conv2d(1, 2, 1), torch.randn(8, 1, 9, 9), "C2"),
            torchlie.audit,
        ),
    }
    for owner, (call, arguments, target) in calls.items():
        options = {
            name: one.default
            for name, one in inspect.signature(target).parameters.items()
            if one.kind is one.KEYWORD_ONLY and f"{name}=" in released[owner]
        }
        assert len(options) >= 8
        call(*arguments, **options)


if __name__ == "__main__":
    known, now = read_released() if RELEASED.exists() else {}, offered()
    if lost := breaks(known, now):
        sys.exit("\n".join(lost))
    lines = (" ".join([f"{owner}:", *sorted(now[owner])]) for owner in sorted(now))
    RELEASED.write_text("\n".join(lines) + "\n")
