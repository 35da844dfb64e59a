"""Focus the surface with a power meter that speaks SCPI over TCP.

Usage: python scpi_sounding.py METER_HOST METER_PORT [CONTROL_ENDPOINT]
The port is 5025 on most instruments. Check the three commands against your meter's manual.
"""

import socket
import sys

import risctl

host, port, *endpoint = sys.argv[1:]
with socket.create_connection((host, int(port)), timeout=10) as connection, connection.makefile("r") as answers:
    connection.sendall(b"UNIT:POW DBM\nINIT:CONT OFF\n")

    def read_dbm() -> float:
        # READ? starts a new measurement. FETCH? could return one that was taken under the previous pattern.
        connection.sendall(b"READ?\n")
        return float(answers.readline())

    result = risctl.Client(*endpoint).sound(read_dbm, save="sounding.csv")

print(
    f"predicted {result.predicted_gain_db:+.1f} dB, measured {result.measured_gain_db:+.1f} dB",
    *result.warnings,
    sep="\n",
)
