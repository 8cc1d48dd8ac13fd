import os

import pytest

from benchmarks.support.results import result, write
from testbed.cluster import lifecycle, machine
from testbed.namespace import Namespace
from tests.e2e.support.hosts import Hosts


@pytest.fixture(scope="session", autouse=True)
def image_tag(request):
    """Builds the image from the Dockerfile, and installs the chart in a running cluster."""
    if reason := machine.unmet_requirement():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"this machine cannot host the test cluster: {reason}")
    with request.config.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
        return lifecycle.up()


@pytest.fixture
def space():
    with Namespace() as namespace:
        yield namespace


@pytest.fixture
def settings(image_tag):
    """Sets chart values for one test."""
    yield lambda *flags: lifecycle.install(image_tag, *flags)
    lifecycle.install(image_tag)


@pytest.fixture(scope="session")
def note():
    """Keeps a recovery time for benchmarks/out/recovery.json. No test passes or fails by one."""
    results = []
    yield lambda name, seconds, target=None: results.append(result(name, seconds, "s", target))
    if results:
        write("recovery", results)


@pytest.fixture
def hosts():
    with Hosts() as pair:
        yield pair
