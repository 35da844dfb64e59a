#!/bin/sh
# Builds the Debian 12 guest of `make test-systemd` into the folder $1: kernel, initrd and root.img.
# It holds risctl's dependencies but not risctl, so it is built again only when they or this script change.
set -eu
PATH=$PATH:/usr/sbin:/sbin
mkdir -p "$1"
out=$(realpath "$1")
python=${PYTHON:-python3}

for tool in qemu-system-x86_64 mmdebstrap mke2fs git; do
    if ! command -v $tool > /dev/null; then
        echo "$tool is missing; run: apt-get install qemu-system-x86 mmdebstrap e2fsprogs git" >&2
        exit 1
    fi
done

"$python" - > "$out/requirements.txt" <<'PYTHON'
import tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
print(*project["dependencies"], *project["optional-dependencies"]["fast"], sep="\n")
PYTHON
recipe=$(cat "$0" "$out/requirements.txt" | sha256sum)
if [ "$recipe" = "$(cat "$out/built" 2> /dev/null)" ]; then
    exit 0
fi

# shellcheck disable=SC2016
mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | head -n 1)}
if [ -z "$mirror" ]; then
    echo "apt knows no Debian mirror; run apt-get update, or set MIRROR to one" >&2
    exit 1
fi

rm -rf "$out/wheels" "$out/built"
"$python" -m pip download --quiet --disable-pip-version-check --dest "$out/wheels" --only-binary :all: \
    --python-version 3.11 --platform manylinux_2_28_x86_64 --platform manylinux2014_x86_64 \
    --requirement "$out/requirements.txt" hatchling

# The guest has no network. It takes its orders from a disk, which also brings the checkout.
cat > "$out/orders.service" <<'UNIT'
[Service]
ExecStart=/bin/sh -c 'mkdir -p /root/risctl && cd /root/risctl && tar xf /dev/vdb && exec python3 tests/systemd/agent.py'
[Install]
WantedBy=multi-user.target
UNIT

# shellcheck disable=SC2016
mmdebstrap --variant=apt --skip=chroot/mount --architectures=amd64 \
    --include=systemd,systemd-sysv,udev,dbus,kmod,procps,python3,python3-venv,linux-image-amd64,initramfs-tools \
    --dpkgopt=force-unsafe-io \
    --dpkgopt='path-exclude=/lib/modules/*/kernel/drivers/gpu/*' \
    --dpkgopt='path-exclude=/lib/modules/*/kernel/drivers/net/*' \
    --essential-hook='cd "$1" && mkdir -p etc/initramfs-tools/conf.d usr/share/initramfs-tools/modules.d &&
        echo MODULES=list > etc/initramfs-tools/conf.d/guest &&
        printf "virtio_pci\nvirtio_blk\next4\n" > usr/share/initramfs-tools/modules.d/guest' \
    --customize-hook="copy-in $out/wheels $out/requirements.txt /opt" \
    --customize-hook="copy-in $out/orders.service /etc/systemd/system" \
    --customize-hook='chroot "$1" sh -ec "
        systemctl enable orders.service
        python3 -m venv /opt/risctl
        env -i /opt/risctl/bin/pip install --quiet --no-index --find-links /opt/wheels -r /opt/requirements.txt
        cp /boot/initrd.img-* /initrd
        cp /boot/vmlinuz-* /kernel"' \
    --customize-hook="copy-out /kernel /initrd $out" \
    --customize-hook="mke2fs -q -F -t ext4 -d \"\$1\" $out/root.img 3G" \
    bookworm /dev/null "$mirror"
echo "$recipe" > "$out/built"
