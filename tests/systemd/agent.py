"""Runs in the guest: takes shell scripts from the host, a JSON line each, and answers with exit code and output."""

import json
import os
import subprocess
import time

PORT = "/dev/virtio-ports/orders"

while not os.path.exists(PORT):
    time.sleep(0.2)
descriptor = os.open(PORT, os.O_RDWR)
with open(descriptor) as orders, open(descriptor, "w", buffering=1, closefd=False) as answers:
    print(json.dumps("ready"), file=answers)
    for line in orders:
        done = subprocess.run(
            ["bash", "-lec", json.loads(line)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
        )
        print(json.dumps([done.returncode, done.stdout]), file=answers)
