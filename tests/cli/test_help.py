"""What a newcomer reads: the help, the list of settings, and the answers to a wrong name."""

import re
import shlex

import click
import pytest

from gadgets.cli.commands import nfsense as group
from gadgets.cli.examples import SCREENS
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations


@pytest.mark.parametrize("name", ["", *SCREENS])
def test_help_fits_a_screen_and_its_examples_parse(name, nfsense, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    result = nfsense(*name.split(), "--help")
    lines = result.out.splitlines()
    assert (result.status, len(lines) <= 36, max(map(len, lines)) <= 80) == (0, True, True)
    assert not [line for line in lines[1:] if line.endswith("...")]
    examples = re.findall(r"^ +nfsense ([^>\n]*)", result.out.replace("\\\n", ""), re.MULTILINE)
    assert examples
    for example in examples:
        command, *arguments = shlex.split(example)
        if "--help" not in arguments:
            given = group.get_command(click.Context(group), command).make_context(command, arguments).params
            Settings().updated(dict(text.split("=") for text in given.get("assignments", ())))


def listed(result):
    return re.findall(r"^  (\w+)=", result.out, re.MULTILINE)


def test_the_settings_are_listed_whole_or_by_a_word(nfsense):
    assert sorted(listed(nfsense("settings"))) == sorted(declarations(Settings))
    assert listed(nfsense("settings", "Resources")) == ["threads", "memory_gb"]
    assert listed(nfsense("settings", "b0-sign")) == ["b0_sign"]
    assert "iterations" in listed(nfsense("settings", "L-curve"))
    assert "b0_offset_hz=0.0" in nfsense("settings", "offset").out


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        ("inspect a --set lambda=1", "Unknown setting 'lambda'. `nfsense settings` lists the settings."),
        ("inspect a --set gpu=1", "lists the settings."),
        ("inspect a --set x=1", "lists the settings."),
        ("inspect a --set tikonov=1", "Did you mean tikhonov?"),
        ("inspect a --set memory=1", "Did you mean memory_gb?"),
        ("inspect a --set delay=1", "Did you mean delay_us or fov_shift_delay_us?"),
        ("inspect a --lambda 1", "Unknown option '--lambda'."),
        ("inspect a --camra b", "Did you mean --camera?"),
        ("inspect a --delay-us 1", "delay_us is a setting. Give it as --set delay_us=VALUE."),
        ("reconstruct a", "Did you mean recon?"),
        ("calibarte a", "Did you mean calibrate?"),
        ("view a", "Unknown command 'view'."),
        ("settings tikonov", "Did you mean tikhonov?"),
    ],
)
def test_a_name_is_suggested_only_when_it_is_near(arguments, ending, nfsense):
    result = nfsense(*arguments.split())
    assert result.status == (1 if arguments.startswith("settings") else 2)
    assert result.last_error.endswith(ending)
