"""Scripts that were written for the last release still run."""

import json
from pathlib import Path

import pytest
from surface import surface

RELEASED, NOW = json.loads(Path(__file__).with_name("released.json").read_text("utf-8")), surface()
# The one default that has changed: auto still gives the right hand unless the images show the left.
CHANGED = {("Options", "hand=right"): "hand=auto"}


@pytest.mark.parametrize("name", RELEASED["api"])
def test_a_name_keeps_its_parameters_in_order_and_new_ones_are_optional(name):
    released = [CHANGED.get((name, parameter), parameter) for parameter in RELEASED["api"][name]]
    assert NOW["api"][name][: len(released)] == released
    assert all("=" in parameter for parameter in NOW["api"][name][len(released) :])


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_flags_and_requires_no_more(command):
    assert set(RELEASED["commands"][command]) <= set(NOW["commands"][command])
    assert set(NOW["required"][command]) <= set(RELEASED["required"][command])
