"""Skipping a test whose pretrained model cannot be had."""

import re
from functools import cache

import pytest


@cache
def _obstacle(name):
    import transformers

    try:
        transformers.AutoModel.from_pretrained(name)
    except OSError as error:
        return str(error).splitlines()[0]
    return ""


def require_models(code):
    """Download each model that the code loads by name, or skip the test."""
    for name in re.findall(r'from_pretrained\("([^"]+)"', code):
        if obstacle := _obstacle(name):
            pytest.skip(f"{name} cannot be downloaded: {obstacle}")
