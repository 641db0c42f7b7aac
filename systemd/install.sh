#!/usr/bin/env bash
# Installs or upgrades bmsd as a service on Raspberry Pi OS. It is safe to run again, and it keeps
# the configuration and the saved state. With DESTDIR set, it only lays the files out below that.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}
python=${PYTHON:-python3}
prefix=$root/opt/bmsd
config=$root/etc/bmsd/bmsd.toml

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run it as root: sudo $0"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "bmsd needs Python 3.11 or later (Raspberry Pi OS Bookworm has it)"
umask 022

if [ -z "$root" ] && ! "$python" -c 'import ensurepip' 2>/dev/null; then
    apt-get update -qq
    apt-get install -y -qq python3-venv
fi
[ -x "$prefix/bin/pip" ] || "$python" -m venv "$prefix"

# Stop first: safe-off must not run from half-replaced files.
running=()
if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    mapfile -t running < <(
        systemctl list-units --plain --no-legend --state=active,activating \
            bmsd.service 'bmsd@*.service' | cut -d' ' -f1
    )
fi
if [ ${#running[@]} -gt 0 ]; then
    systemctl stop "${running[@]}"
    # Also after a failed upgrade, so that the battery is watched again.
    trap 'systemctl daemon-reload; systemctl start "${running[@]}"' EXIT
fi
"$prefix/bin/pip" install --quiet "$here/..[plot]"

install -d "$root/usr/local/bin" "$root/etc/bmsd"
ln -sfn /opt/bmsd/bin/bmsd "$root/usr/local/bin/bmsd"
install -D -m 644 -t "$root/etc/systemd/system" "$here/bmsd.service" "$here/bmsd@.service"
install -D -m 644 "$here/bmsd.sysusers" "$root/etc/sysusers.d/bmsd.conf"
install -D -m 644 "$here/99-bmsd.rules" "$root/etc/udev/rules.d/99-bmsd.rules"

if [ -z "$root" ]; then
    systemd-sysusers /etc/sysusers.d/bmsd.conf
    if [ -d /run/systemd/system ]; then
        udevadm control --reload
        udevadm trigger --subsystem-match=pwm
        systemctl daemon-reload
    fi
fi

if [ -e "$config" ]; then
    echo "bmsd is installed. $config is kept as it was."
else
    # No example is put in place: one for another battery would look like a working monitor.
    echo "bmsd is installed. Next:"
    echo "  sudo bmsd init --out /etc/bmsd/bmsd.toml"
    echo "  sudo bmsd check --config /etc/bmsd/bmsd.toml --probe"
    echo "  sudo systemctl enable --now bmsd"
fi
