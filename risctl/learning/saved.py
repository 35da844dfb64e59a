"""The file in which a Learner keeps what it has learned: JSON, in format 1."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from risctl.errors import InputError
from risctl.files.output import replacing
from risctl.files.text import parse_json
from risctl.learning.estimate import Memory
from risctl.learning.model import Snapshot
from risctl.schema import Schema, located
from risctl.surfaces.surface import Surface

FORMAT = 1
MAX_BYTES = 256 << 20
"""32 links of 65,536 lines take about half of that."""
NOT_WIRING = {"name", "profile", "frequency_hz", "rows", "columns", "pitch_mm", "position_mm", "send"}
Size = Annotated[float, Field(ge=0, lt=1e101)]
Value = Annotated[float, Field(gt=-1e51, lt=1e51)]


class _Receiver(Schema):
    """The arrays are (frequencies, 1 + lines), row by row."""

    real: list[Value]
    imaginary: list[Value]
    variances: list[Size]
    readings: int = Field(ge=0)
    power: Size
    random_powers: list[Size]


class Saved(Schema):
    risctl_learner: Literal[1]
    surface: str
    kind: str
    settings: dict[str, Any]
    """The Learner's keyword arguments."""
    shape: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1, le=500_000)]] | None
    receivers: list[_Receiver | None]

    def memories(self, shape: tuple[int, int]) -> list[Memory | None]:
        """Each receiver's, for a channel of this shape."""
        return [_memory(one, shape) if one else None for one in self.receivers]


def write(
    path: Path,
    surface: Surface,
    kind: str,
    settings: dict[str, Any],
    shape: tuple[int, ...] | None,
    memories: list[Memory | None],
) -> None:
    document = {
        "risctl_learner": FORMAT,
        "surface": _fingerprint(surface),
        "kind": kind,
        "settings": settings,
        "shape": shape,
        "receivers": [one and _stored(one) for one in memories],
    }
    text = json.dumps(
        document, default=lambda value: np.asarray(list(value) if isinstance(value, set) else value).tolist()
    )
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def read(path: Path, surface: Surface) -> Saved:
    with located(f"{path}: "):
        try:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(f"it is over the limit of {MAX_BYTES >> 20} MiB for a saved learner")
            document = parse_json(path.read_bytes())
        except OSError as error:
            raise InputError(error.strerror) from None
        if not isinstance(document, dict) or "risctl_learner" not in document:
            raise InputError("this is not a file that Learner.save wrote")
        if document["risctl_learner"] != FORMAT:
            raise InputError(f"it has format {document['risctl_learner']!r:.20}; upgrade risctl to open it")
        saved = Saved.parse(document)
        if saved.surface != _fingerprint(surface):
            raise InputError("it was learned on another surface, or at another frequency or wiring; learn afresh")
    return saved


def _stored(memory: Memory) -> dict[str, Any]:
    mean = memory.snapshot.mean.ravel()
    return {
        "real": mean.real,
        "imaginary": mean.imag,
        "variances": np.abs(memory.snapshot.variances.ravel()),
        "readings": memory.count,
        "power": memory.power,
        "random_powers": memory.random_powers,
    }


def _memory(stored: _Receiver, shape: tuple[int, int]) -> Memory:
    parts = stored.real, stored.imaginary, stored.variances
    if any(len(part) != shape[0] * shape[1] for part in parts) or not any(
        stored.variances[1 : shape[1]] + stored.real[1:]
    ):
        raise InputError("its channel is damaged; learn afresh")
    real, imaginary, variances = (np.reshape(part, shape) for part in parts)
    return Memory(Snapshot(real + 1j * imaginary, variances), stored.readings, stored.power, stored.random_powers)


def _fingerprint(surface: Surface) -> str:
    """Of what a channel's meaning depends on. A board's name, port and place are not among that."""
    wiring = [
        (board.shape, board.device.frequency_hz, board.mounting.model_dump(exclude=NOT_WIRING, exclude_defaults=True))
        for board in surface.boards
    ]
    digest = hashlib.sha256(json.dumps(wiring, sort_keys=True).encode())
    digest.update(surface.groups.astype("<i8").tobytes())
    # The offset keeps round coefficients, such as 0.12345, away from where another processor may round the other way.
    parts = np.stack([surface.coefficients.real, surface.coefficients.imag])
    digest.update(np.round(1e4 * parts + 0.123).astype("<i8").tobytes())
    return digest.hexdigest()[:32]
