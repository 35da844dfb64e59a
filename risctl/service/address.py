"""Where a service's control socket is, kept in its runtime folder: the config may have changed since it started."""

import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from risctl.journal import log
from risctl.messages import endpoints

if TYPE_CHECKING:
    from risctl.config.assembly import Assembly

FORMAT = 1


def leave_address(assembly: "Assembly", endpoint: str | None) -> None:
    """Does nothing outside systemd, which makes the folder and removes it when the service stops."""
    if not (endpoint and (note := _note_path(assembly.path))):
        return
    key = assembly.settings.control.secret_key
    try:
        if key:  # A copy, because the file too may be replaced before the next restart.
            with open(os.open(_key_path(note), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as copy:
                copy.write(assembly.file(key).read_bytes())
        note.write_text(json.dumps({"format": FORMAT, "endpoint": endpoints.reachable(endpoint), "curve": bool(key)}))
    except OSError as error:
        log.warning("a reload will look for the daemon through its config", path=str(note), error=error.strerror)


def find_address(config: Path) -> tuple[str, Path | None] | None:
    """The endpoint and secret key of the service that was started with `config`, if this process belongs to it."""
    if not (note := _note_path(config)):
        return None
    try:
        found = json.loads(note.read_bytes())
        return (found["endpoint"], _key_path(note) if found["curve"] else None) if found["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _note_path(config: Path) -> Path | None:
    folder = os.environ.get("RUNTIME_DIRECTORY", "").split(os.pathsep)[0]
    # Links are not followed: pointing one at another file is a way to change the config.
    name = hashlib.sha256(os.fsencode(os.path.abspath(config))).hexdigest()[:12]
    return Path(folder, f"address-{name}.json") if folder else None


def _key_path(note: Path) -> Path:
    return note.with_suffix(".key_secret")
