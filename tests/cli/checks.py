"""What the command's tests share."""

import json
from pathlib import Path

from torchlie.cli.readers.columns import TableOptions
from torchlie.cli.readers.points import read_clouds
from torchlie.cli.readers.source import Source


def read(path, *keys, **options):
    source = Source(path)
    return read_clouds(source, TableOptions(**options), keys), "\n".join(source.notes)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def refusal(result):
    """The one line that explains bad input."""
    assert result.exit_code == 2, result.output
    assert result.stdout == ""
    (line,) = (line for line in result.stderr.splitlines() if not line.startswith("note:"))
    assert line.startswith("error: ") and "Unexpected" not in line
    return line


class Trap:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")

    @property
    def sprung(self):
        return Path(self.path).exists()
