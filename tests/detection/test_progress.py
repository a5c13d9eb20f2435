"""Progress shows in a terminal or a notebook once a search is slow, and never in a log."""

import io
import threading

import numpy as np
import pytest

from tests import orbits
from torchlie import detect, detect_batch
from torchlie.detection.batching import unlabelled
from torchlie.detection.request import progress

CIRCLE = orbits.torus_orbit(np.random.default_rng(0), [1, 2], 100)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def slow(monkeypatch):
    """Every search outlasts the patience."""
    search = unlabelled.detect_padded

    def delayed(*arguments, **options):
        fits = search(*arguments, **options)
        threading.Event().wait(0.3)
        return fits

    monkeypatch.setattr(unlabelled, "detect_padded", delayed)
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_REDRAW", 0.02)


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_slow_search_names_its_step(stream, slow, monkeypatch):
    monkeypatch.setattr("sys.stderr", shown := stream())
    detect(CIRCLE)
    assert "Detecting [00:0" in shown.getvalue()
    assert "measuring every point" in shown.getvalue()
    detect_batch([CIRCLE] * 2)
    assert "2/2" in shown.getvalue()


def test_a_log_stays_clean(slow, monkeypatch):
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    detect(CIRCLE)
    detect_batch([CIRCLE])
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    detect_batch([CIRCLE], progress=False)
    assert log.getvalue() == terminal.getvalue() == ""


def test_a_quick_search_shows_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", 600)
    detect(CIRCLE)
    assert terminal.getvalue() == ""
