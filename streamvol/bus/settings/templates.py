"""The `${name}` placeholders in URLs, headers and messages."""

import re
from collections.abc import Mapping

from streamvol.common.errors import InputError
from streamvol.common.text import suggestion

PLACEHOLDER = re.compile(r"\$\{([A-Za-z_][\w-]{0,63})\}")


def fill(template: str, values: Mapping[str, str], key: str) -> str:
    """Replace each placeholder, once. `key` names the setting in errors."""

    def value(found: re.Match[str]) -> str:
        if found[1] in values:
            return values[found[1]]
        advice = suggestion(found[1], values) if values else "define it under secrets"
        raise InputError(f"{key}: {found[0]} is not known; {advice}")

    return PLACEHOLDER.sub(value, template)
