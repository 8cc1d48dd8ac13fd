from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())


@pytest.fixture(scope="session", params=RELEASES, ids=lambda folder: folder.name)
def recorded(request):
    """The folder with what one release offered and stored. Its name is the release's commit."""
    return request.param
