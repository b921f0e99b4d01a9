"""What an output says about how it was made."""

from collections.abc import Collection
from importlib import metadata
from pathlib import Path

from gadgets.settings import Settings
from gadgets.settings.declaration import as_text, declarations


def version() -> str:
    try:
        return metadata.version("nfsense")
    except metadata.PackageNotFoundError:  # run from a checkout
        return "unknown"


def shareable_settings(settings: Settings, unused: Collection[str] = ()) -> dict[str, str]:
    """Each setting as `--set` takes it, without the operator's paths and resources, and without `unused`.

    A gradient response changes the image, so its file is named, but not its folder.
    """
    known = declarations(Settings)
    names = [name for name in sorted(known) if not known[name].operator_only and name not in unused]
    texts = {name: as_text(getattr(settings, name)) for name in names}
    return texts | {"girf": Path(settings.girf).name} if settings.girf else texts
