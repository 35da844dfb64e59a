#!/usr/bin/env bash
# Builds, in the given folder, Python for Windows with risctl's dependencies, and `python`, which runs it under Wine.
set -euo pipefail
project=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1" && cd -P "$1"

command -v micromamba >/dev/null || { echo "install micromamba, which fetches Python for Windows" >&2; exit 1; }
if ! command -v wine >/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends wine wine64
fi
[ -e winpy/python.exe ] || micromamba create -qy -r "$PWD/mamba" -p "$PWD/winpy" --platform win-64 -c conda-forge python=3.11

# Later versions of pydantic need bcryptprimitives.dll, which Wine 8 lacks. pip sees no markers for Windows: hence colorama.
packages=(numpy prometheus-client pydantic==2.7.0 pydantic-settings==2.4.0 pyserial pyzmq rich structlog tomli-w typer
    aiohttp h5py matplotlib openpyxl pyvisa pyvisa-py scikit-rf scipy numba colorama hatchling hypothesis pip pytest)
site=winpy/Lib/site-packages
if [ "$(cat installed 2>/dev/null)" != "${packages[*]}" ]; then
    "${PYTHON:-python3}" -m pip install --quiet --disable-pip-version-check --upgrade --no-compile --target $site \
        --platform win_amd64 --python-version 3.11 --only-binary=:all: "${packages[@]}"
    echo "${packages[*]}" >installed
fi
# For its entry points. The code itself is taken from the checkout.
"${PYTHON:-python3}" -m pip install --quiet --disable-pip-version-check --upgrade --no-deps --target $site --editable "$project"
printf 'Z:%s\n' "$project" "$project/drivers" >"$(echo $site/*risctl*.pth)"

# numpy crashes with Wine's own ucrtbase, and on the version of Windows that Wine claims by default.
cat >environment <<END
export WINEPREFIX="$PWD/prefix" WINEARCH=win64 WINEDEBUG=-all WINEDLLOVERRIDES='mscoree=;mshtml=;ucrtbase=n,b'
export WINEPATH="Z:$PWD/winpy;Z:$PWD/winpy/Library/bin"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
END
printf '#!/bin/sh\n. "%s/environment"\nexec wine "%s/winpy/python.exe" "$@"\n' "$PWD" "$PWD" >python
chmod +x python
. ./environment
if [ ! -L prefix/dosdevices/com7 ]; then
    wine wineboot -i
    wine winecfg -v win10
    wine reg add 'HKLM\Software\Wine\Ports' /v COM7 /d "$PWD/board" /f  # The tests put an emulator's pty there.
    wineserver --wait  # Wine reads the ports as it starts.
fi
./python -m risctl --version </dev/null 2>&1 | cat  # Under Wine, Python cannot write to an inherited file.
