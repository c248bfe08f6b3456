"""Optional dependencies."""

from importlib.util import find_spec

from streamvol.common.errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    """Say how to install an extra, unless its top-level module is there."""
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: "
            f"run pip install '.[{extra}]' in the streamvol checkout"
        )
