#!/bin/sh
# Makes /opt/bmsd anew after an upgrade of Python, from the bmsd that is in it.
for package in "${DESTDIR:-}"/opt/bmsd.broken/lib/python3*/site-packages/bmsd \
    "${DESTDIR:-}"/opt/bmsd/lib/python3*/site-packages/bmsd; do
    if [ -d "$package" ]; then
        # A copy, so that none of the old Python's other packages is loaded.
        copy=$(mktemp -d)
        trap 'rm -rf "$copy"' EXIT
        cp -R "$package" "$package"_drivers "$package"-*.dist-info "$copy"
        PYTHONPATH=$copy "${PYTHON:-python3}" -B -P -m bmsd.install
        exit
    fi
done
echo "bmsd-repair: there is no bmsd in /opt/bmsd; install it again" >&2
exit 2
