"""For the same inputs, each command still prints and writes what a release did."""

import pytest

from tests.compatibility.conftest import RELEASES
from tests.compatibility.support import commands, files
from tests.compatibility.support.compare import breaks

CASES = [
    pytest.param(folder, line, case, id=f"{folder.name}-{line}")
    for folder in RELEASES
    for line, case in files.read(folder / "commands.json").items()
]


@pytest.mark.parametrize(("folder", "line", "case"), CASES)
def test_a_command_gives_the_recorded_result(folder, line, case, tmp_path):
    outcome = commands.outcome(line, case["exact"], folder / "inputs", tmp_path)
    assert list(breaks(case["outcome"], outcome)) == []
