"""The daemon's log, on standard error: a line of text or of JSON for each record."""

import json
import logging
from datetime import UTC, datetime

from streamvol.common.text import printable
from streamvol.service.settings.tables import LogSettings


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "message": printable(record.getMessage()),
        }
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        return "{time} {level:7} {message}".format(**fields) + (f"\n{trace}" if trace else "")


def configure_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # A log on a full disk or a closed pipe must not add to the trouble.
    logging.raiseExceptions = False
    # Only ours is made more talkative: the libraries' debug lines hold headers and passwords.
    logging.getLogger("streamvol").setLevel(settings.level.upper())
