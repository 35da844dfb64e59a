"""A QEMU guest with systemd and USB, on the image from build-guest.sh. Nothing that it does is written back."""

import json
import os
import socket
import subprocess
import tarfile
import time

from rig import ROOT

IMAGE = ROOT / "build/guest"
CONSOLE = IMAGE / "console.log"
PATIENCE_S = 900  # Software emulation is some twenty times slower than the host.


class Guest:
    def __init__(self, folder, stack):
        listed = subprocess.check_output(["git", "ls-files", "-z", "-co", "--exclude-standard"], cwd=ROOT, text=True)
        with tarfile.open(folder / "checkout.tar", "w") as checkout:
            for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
                checkout.add(ROOT / name, name)
        ours, theirs = zip(socket.socketpair(), socket.socketpair(), strict=True)
        command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", "1536"),
            *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-serial", f"file:{CONSOLE}"),
            *("-kernel", IMAGE / "kernel", "-initrd", IMAGE / "initrd"),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off"),
            *("-drive", f"file={IMAGE / 'root.img'},format=raw,if=virtio,snapshot=on"),
            *("-drive", f"file={folder / 'checkout.tar'},format=raw,if=virtio,readonly=on"),
            *("-chardev", f"socket,id=orders,fd={theirs[0].fileno()}"),
            *("-device", "virtio-serial", "-device", "virtserialport,chardev=orders,name=orders"),
            *("-chardev", f"socket,id=monitor,fd={theirs[1].fileno()}", "-mon", "monitor,mode=control"),
            *("-device", "qemu-xhci,id=xhci"),
        ]
        process = stack.enter_context(subprocess.Popen(command, pass_fds=[end.fileno() for end in theirs]))
        stack.callback(process.kill)
        for mine, other in zip(ours, theirs, strict=True):
            other.close()
            stack.enter_context(mine).settimeout(PATIENCE_S)
        self._orders, self._monitor = (stack.enter_context(end.makefile("rw")) for end in ours)
        self._plugs = 0
        assert self._orders.readline(), f"the guest did not boot; see {CONSOLE}"
        self._qemu("qmp_capabilities")

    def run(self, script, code=0):
        """The output of a script run as root in the checkout. `code=None` takes any exit code."""
        started = time.monotonic()
        print(json.dumps(script), file=self._orders, flush=True)
        result, output = json.loads(self._orders.readline())
        print(f"$ {script}\n{output}[exit {result} after {time.monotonic() - started:.0f} s]")
        assert code in (None, result), output
        return output

    def until(self, script):
        self.run(f"while ((SECONDS < 300)); do if {script}; then exit 0; fi; sleep 0.5; done; exit 1")

    def plug(self, pty, serial_number):
        """An FTDI adapter (0403:6001), whose other end is a pty of the host."""
        self._plugs += 1
        name = f"wire{self._plugs}"
        self._qemu("chardev-add", id=name, backend={"type": "serial", "data": {"device": os.path.realpath(pty)}})
        self._qemu("device_add", driver="usb-serial", id="board", bus="xhci.0", chardev=name, serial=serial_number)
        self.until("test -e /dev/serial/by-id/*")

    def unplug(self):
        self._qemu("device_del", id="board")
        self.until("! test -e /dev/serial/by-id/*")
        self._qemu("chardev-remove", id=f"wire{self._plugs}")

    def _qemu(self, command, **arguments):
        print(json.dumps({"execute": command, "arguments": arguments}), file=self._monitor, flush=True)
        while "return" not in (reply := json.loads(self._monitor.readline())):
            assert "error" not in reply, reply
