"""Packs the installed bmsd into a wheel again: it is on no index, and its source may be gone."""

import base64
import csv
import hashlib
import io
import zipfile
from importlib.metadata import distributions
from pathlib import Path

from bmsd.errors import UserError

_PACKAGES = ("bmsd", "bmsd_drivers")
_ADDED_BY_INSTALLERS = ("RECORD", "INSTALLER", "REQUESTED", "direct_url.json", "uv_cache.json")


def repack(site_packages: Path, folder: Path) -> Path:
    """Returns the wheel, which is written into `folder`."""
    installed = next(iter(distributions(name="bmsd", path=[str(site_packages)])), None)
    if installed is None or installed.files is None:
        raise UserError(f"{site_packages}: pip has no record of bmsd here; give --from WHEEL")
    metadata_dir = f"bmsd-{installed.version}.dist-info"
    wheel = folder / f"bmsd-{installed.version}-py3-none-any.whl"
    record = io.StringIO()
    rows = csv.writer(record)
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in installed.files:
            is_metadata = file.parts[0] == metadata_dir and file.name not in _ADDED_BY_INSTALLERS
            if is_metadata or (file.parts[0] in _PACKAGES and file.suffix != ".pyc"):
                content = file.read_binary()
                archive.writestr(str(file), content)
                digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
                rows.writerow([file, f"sha256={digest.decode()}", len(content)])
        rows.writerow([f"{metadata_dir}/RECORD", "", ""])
        archive.writestr(f"{metadata_dir}/RECORD", record.getvalue())
    return wheel
