"""The working tree still offers every name, argument, flag and field that a release offered."""

from testbed.paths import CHECKOUT
from tests.compatibility.support import files, surface
from tests.compatibility.support.compare import breaks


def test_the_sdk_keeps_its_names_arguments_constants_and_record_layouts(recorded):
    released = files.read(recorded / "surface/python.json")
    assert list(breaks(released, surface.python_api(released))) == []


def test_commands_and_cores_keep_their_flags(recorded):
    released = files.read(recorded / "surface/flags.json")
    assert list(breaks(released, surface.command_lines())) == []


def test_element_configs_keep_their_fields_defaults_and_bounds(recorded):
    released = files.read(recorded / "surface/configs.json")
    assert list(breaks(released, surface.element_configs())) == []


def test_element_configs_accept_the_values_that_they_accepted(recorded):
    released = files.read(recorded / "surface/config-values.json")
    configs = [(kind, config) for kind, accepted in released.items() for config in accepted]
    assert [pair for pair in configs if not surface.accepts(*pair)] == []
    assert not surface.accepts("nat", {"address": "10.0.0.1/8"})


def test_the_crds_keep_their_fields(recorded):
    released = files.read(recorded / "surface/crds.json")
    # The operator fills in this default, so that an interface port can take its interface's MTU.
    moved = {
        f"/servicechains.yaml/v1alpha1/$schema/spec/{port}/mtu/default was 1450 and is now None"
        for port in ("ingress", "egress")
    }
    assert set(breaks(released, surface.crds(CHECKOUT))) - moved == set()


def test_the_chart_keeps_its_values_and_alerts(recorded):
    released = files.read(recorded / "surface/chart.json")
    assert list(breaks(released, surface.chart(CHECKOUT))) == []


def test_programs_make_targets_and_examples_are_still_there(recorded):
    released = files.read(recorded / "surface/project.json")
    assert list(breaks(released, surface.project(CHECKOUT))) == []


def test_the_source_still_has_each_condition_event_and_drop_reason(recorded):
    released = files.read(recorded / "surface/words.json")
    assert set(released) - surface.strings_in_source(CHECKOUT) == set()
