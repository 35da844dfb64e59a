"""What a config asks for that the shipped systemd unit will not allow."""

import os
from pathlib import Path

from risctl.config.assembly import Assembly

CONFIG_FOLDER = Path("/etc/risctl")
HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
"""By the unit's ProtectHome= and PrivateTmp=."""


def sandbox_warnings(assembly: Assembly) -> list[str]:
    """Empty unless the config lies where the unit reads it."""
    path, settings = Path(os.path.abspath(assembly.path)), assembly.settings
    if path.parent != CONFIG_FOLDER:
        return []
    state, cache, runtime = (Path(top, "risctl", path.stem) for top in ("/var/lib", "/var/cache", "/run"))
    written = [("recording.path", settings.recording.path, state)]
    for key, endpoint in (
        (f"{settings.source}.bind", settings.incoming.bind),
        ("control.bind", settings.control.bind),
        ("control.events", settings.control.events),
    ):
        if endpoint and endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
            written.append((key, endpoint.removeprefix("ipc://"), runtime))
    warnings = []
    for key, name, folder in written:
        file = name and Path(os.path.realpath(assembly.file(name)))
        if file and not any(file.is_relative_to(os.path.realpath(allowed)) for allowed in (state, cache, runtime)):
            warnings.append(
                f"{key}: {file} is outside the folders that risctl@{path.stem} may write; "
                f"use {folder / file.name}, or add ReadWritePaths= to the unit"
            )
    source = settings.readings.strategy.rpartition(":")[0] if settings.readings else ""
    if source.endswith(".py") and any(map(assembly.file(source).resolve().is_relative_to, HIDDEN)):
        warnings.append(f"readings.strategy: {source} is hidden from risctl@{path.stem}; move it to {CONFIG_FOLDER}")
    return warnings
