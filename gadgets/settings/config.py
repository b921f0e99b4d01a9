"""Settings from a Gadgetron chain: the properties of its external gadget."""

from collections.abc import Mapping
from importlib import resources
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from gadgets.mrd.xml import parse_xml
from gadgets.settings import Settings
from gadgets.settings.declaration import as_text, declarations
from nfsense_core import InputError

DEFAULT_CONFIG = "nfsense.xml"


def shipped_configs() -> dict[str, bytes]:
    entries = sorted(resources.files("xml_configs").iterdir(), key=lambda entry: entry.name)
    return {entry.name: entry.read_bytes() for entry in entries if entry.name.endswith(".xml")}


def shipped_config(name: str) -> bytes:
    """By name, with or without its suffix. The name is looked up, and never used as a path."""
    configs, plain = shipped_configs(), name.strip().lower()
    config = configs.get(plain) or configs.get(f"{plain}.xml")
    if config is None:
        raise InputError(f"There is no config {name[:100]!r}. Choose one of {', '.join(configs)}.")
    return config


def config_properties(raw: bytes) -> dict[str, str]:
    """From a whole chain, or from the inner <configuration> alone, which is what Gadgetron hands to a gadget."""
    properties: dict[str, str] = {}
    for entry in _own_section(_root(raw)).iter("property"):
        name, value = (entry.get(part, entry.findtext(part)) for part in ("name", "value"))
        if name is None or value is None:
            raise InputError('A <property> of the config is incomplete. Write <property name="..." value="..."/>.')
        if properties.setdefault(name, value) != value:
            raise InputError(f"The config gives two values for {name[:60]!r}. Keep one.")
    return properties


def changed_properties(settings: Settings) -> dict[str, str]:
    """The settings that a client may give and that are not at their defaults."""
    return {
        name: as_text(getattr(settings, name))
        for name, entry in declarations(Settings).items()
        if not entry.operator_only and getattr(settings, name) != entry.default
    }


def with_properties(raw: bytes, properties: Mapping[str, str]) -> bytes:
    """A whole chain like `raw`, in which `properties` are added to nfsense's own or replace them."""
    merged = {
        setting_key(name): (name, value) for name, value in [*config_properties(raw).items(), *properties.items()]
    }
    root = _root(raw)
    if root.find("stream") is None:
        root = _root(shipped_config(DEFAULT_CONFIG))
    external = _own_section(root)
    for section in external.findall("configuration"):
        external.remove(section)
    section = SubElement(external, "configuration")
    for name, value in merged.values():
        SubElement(section, "property", name=name, value=value)
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True) + b"\n"


def setting_key(name: str) -> str:
    """Equal for all spellings of a setting's name. Open Recon's ids can have no underscores."""
    return name.strip().lower().replace("_", "").replace("-", "")


def is_inner_config(raw: bytes) -> bool:
    """Whether it is only the part of a chain that Gadgetron hands to an external gadget, which may be empty."""
    try:
        root = _root(raw)
    except InputError:
        return False
    return bool(raw.strip()) and not any(child.tag in ("version", "readers", "writers", "stream") for child in root)


def _root(raw: bytes) -> Element:
    root = parse_xml(raw, "the config")
    if root is None:
        return Element("configuration")
    if root.tag != "configuration":
        raise InputError(f"The config opens with <{root.tag[:40]}>, not <configuration>. Start from {DEFAULT_CONFIG}.")
    return root


def _own_section(root: Element) -> Element:
    if root.find("stream") is None:
        return root
    externals = list(root.iter("external"))
    ours = [entry for entry in externals if entry.find("execute[@name='gadgets.hosts.gadgetron']") is not None]
    if len(ours or externals) != 1:
        raise InputError(f"The config has no single <external> gadget for nfsense. Start from {DEFAULT_CONFIG}.")
    return (ours or externals)[0]
