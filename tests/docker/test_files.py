"""What docker/ must keep in step with. `docker/build-and-test` builds and runs the image."""

import json
import re
import tomllib
from pathlib import Path

import pytest
import yaml

from gadgets.hosts import health
from gadgets.hosts.online.request import json_parameters, requested_texts
from gadgets.mrd.header import parse_header
from gadgets.mrd.wire import Id, Text
from gadgets.settings import Settings
from tests.support import exam_of

ROOT = Path(__file__).resolve().parents[2]
LABEL = json.loads((ROOT / "docker/openrecon.json").read_text())
DEFAULTS = {parameter["id"]: parameter["default"] for parameter in LABEL["parameters"]}


def settings_for(values):
    """What the server makes of Open Recon's parameters."""
    parameters = json_parameters(Text(Id.TEXT, json.dumps({"parameters": values}).encode()))
    settings, header = Settings(), parse_header(exam_of().lazy_scan().header)
    for texts in requested_texts(Text(Id.CONFIG_NAME, b"openrecon"), header, parameters):
        settings = settings.updated(texts, from_client=True)
    return settings


def test_the_labels_defaults_are_those_of_nfsense_with_integer_images(caplog):
    assert settings_for(DEFAULTS) == Settings(output_type="int16", output_2d=True)
    assert not caplog.records


@pytest.mark.parametrize("parameter", LABEL["parameters"], ids=DEFAULTS)
def test_each_value_that_the_label_offers_changes_a_setting(parameter):
    values = [parameter[end] for end in ("minimum", "maximum") if end in parameter]
    values += [choice["id"] for choice in parameter.get("values", [])]
    values += {"boolean": [True, False], "string": ["5"]}.get(parameter["type"], [])
    for value in values:
        changed = settings_for(DEFAULTS | {parameter["id"]: value}) != settings_for(DEFAULTS)
        assert changed == (value != parameter["default"])


def test_the_label_has_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert LABEL["general"]["version"] == LABEL["general"]["regulatory_information"]["production_identifier"] == version


def test_compose_publishes_on_loopback_by_default():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"].values()
    assert [port.partition("}")[0] for service in services for port in service["ports"]] == [
        "${NFSENSE_ADDRESS:-127.0.0.1"
    ] * 2


def test_compose_needs_no_variable_for_the_node_alone():
    """Compose reads the whole file, whichever service is asked for."""
    assert not re.findall(r"\$\{\w+:?\?", (ROOT / "docker/compose.yaml").read_text())


def test_the_label_turns_off_the_scanners_coil_compression():
    assert LABEL["reconstruction"]["channel_compression"] == {"require_state": "off"}


@pytest.mark.parametrize("name", ["Dockerfile", "gadgetron.Dockerfile"])
def test_health_checks_speak_mrd(name):
    (check,) = re.findall(r"HEALTHCHECK .*?CMD (\[.*?\])", (ROOT / "docker" / name).read_text(), re.DOTALL)
    assert json.loads(check)[1:] == ["-m", health.__name__]
