"""Who has a lease, in words, from the `lease` of a status. An older daemon gives neither a name nor a time."""

import time
from collections.abc import Mapping
from typing import Any


def holder_name(lease: Mapping[str, Any]) -> str:
    return lease.get("name") or "a script"


def holder_since(lease: Mapping[str, Any]) -> str:
    return time.strftime(" (since %Y-%m-%d %H:%M:%S %z)", time.localtime(lease["since"])) if lease.get("since") else ""
