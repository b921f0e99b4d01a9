"""Settings from a Gadgetron chain: the properties of its external gadget."""

from importlib import resources
from xml.etree.ElementTree import Element

from gadgets.mrd.xml import parse_xml
from nfsense_core.errors import InputError

DEFAULT_CONFIG = "nfsense.xml"


def shipped_configs() -> dict[str, bytes]:
    entries = sorted(resources.files("xml_configs").iterdir(), key=lambda entry: entry.name)
    return {entry.name: entry.read_bytes() for entry in entries if entry.name.endswith(".xml")}


def shipped_config(name: str) -> bytes:
    """By name, with or without its suffix. The name is looked up, and never used as a path."""
    configs = shipped_configs()
    config = configs.get(name) or configs.get(f"{name}.xml")
    if config is None:
        raise InputError(f"There is no config {name[:100]!r}. Choose one of {', '.join(configs)}.")
    return config


def config_properties(raw: bytes) -> dict[str, str]:
    """From a whole chain, or from the inner <configuration> alone, which is what Gadgetron hands to a gadget."""
    root = parse_xml(raw, "the config")
    if root is None:
        return {}
    if root.tag != "configuration":
        raise InputError(f"The config opens with <{root.tag[:40]}>, not <configuration>. Start from {DEFAULT_CONFIG}.")
    properties: dict[str, str] = {}
    for entry in _own_section(root).iter("property"):
        name, value = (entry.get(part, entry.findtext(part)) for part in ("name", "value"))
        if name is None or value is None:
            raise InputError('A <property> of the config is incomplete. Write <property name="..." value="..."/>.')
        if properties.setdefault(name, value) != value:
            raise InputError(f"The config gives two values for {name[:60]!r}. Keep one.")
    return properties


def _own_section(root: Element) -> Element:
    if root.find("stream") is None:
        return root
    externals = list(root.iter("external"))
    ours = [entry for entry in externals if entry.find("execute[@name='gadgets.hosts.gadgetron']") is not None]
    if len(ours or externals) != 1:
        raise InputError(f"The config has no single <external> gadget for nfsense. Start from {DEFAULT_CONFIG}.")
    return (ours or externals)[0]
