"""The simulated board as a meter, with noise."""

import numpy as np

from risctl.arrays import Array, Complexes, Floats
from risctl.errors import CommandError
from risctl.instruments.meter import Stage, WrappedMeter
from risctl.learning.reading import Kind
from risctl.simulation.world import ReceiverModel, World


def simulated_meter(
    client: Stage, channel: Complexes, kind: Kind, snr_db: float, seed: int, frequencies_hz: Floats | None = None
) -> WrappedMeter:
    """`channel` is (N + 1,) or (receivers, frequencies, N + 1), with h0 first.

    The noise is `snr_db` below the power that a random pattern receives from the surface.
    """
    h0, h = channel[..., 0], channel[..., 1:]
    world = World(client.surface(), [channel], ReceiverModel(kind, snr_db, jitter_db=0), seed, frequencies_hz)

    def read() -> Array:
        try:
            response = client.simulate(h0, h, frequencies_hz=frequencies_hz)
        except CommandError as error:
            if error.code != "not_simulated":
                raise
            raise CommandError(error.code, f"with --simulate, {error}; for a real board, give a meter") from None
        reading: Array = world.measure(np.reshape(response, world.channel.shape[:2])).reshape(h0.shape)[()]
        return reading

    return WrappedMeter(read, None, frequencies_hz, identity="", parameter=None, simulated=True)
