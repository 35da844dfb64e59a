"""An ESP32's line of CSI, as Espressif's esp-csi prints it."""

import numpy as np

from risctl.arrays import Complexes, decibels

FULL_SCALE = 100
"""Gain control brings the strongest subcarrier to about this, within an int8."""
RSSI_OFFSET_DB = -90
"""Brings the simulated channels, in a room or not, to levels that an RSSI can have."""


def csi_line(subcarriers: Complexes, sender: int) -> str:
    """`subcarriers` are those from -26 to 26."""
    rssi = round(decibels(np.mean(np.abs(subcarriers) ** 2))) + RSSI_OFFSET_DB
    values = np.fft.ifftshift(np.pad(subcarriers, (6, 5))) * FULL_SCALE / np.abs(subcarriers).max()
    data = ",".join(f"{round(value.imag)},{round(value.real)}" for value in values.tolist())
    return f'CSI_DATA,0,02:00:00:00:00:{sender:02x},{rssi},11,0,0,0,0,0,0,0,0,0,-95,0,6,0,0,0,0,0,128,0,"[{data}]"'
