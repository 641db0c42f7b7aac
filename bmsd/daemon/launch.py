"""The daemon as a process: its configuration, environment, user and log."""

import logging
import os
from pathlib import Path

import uvloop

from bmsd.daemon import locations
from bmsd.daemon.assembly import Daemon
from bmsd.daemon.config import load_config
from bmsd.daemon.host import memory, service_user
from bmsd.daemon.host.env_file import load_env_file
from bmsd.daemon.journal import background_logging

log = logging.getLogger(__name__)


def run_daemon(config: Path | None) -> None:
    """Until it is stopped. Without a path, it takes the configuration that `bmsd init` wrote."""
    memory.share_one_arena()
    path = locations.find_config(config)
    with background_logging():
        if config is None:
            log.info("using %s", path)
        # systemd has read the file itself, with more rights than the service has.
        if os.environ.get("SYSTEMD_EXEC_PID") != str(os.getpid()):
            for problem in load_env_file(path):
                log.warning("%s", problem)
        settings = load_config(path)
        if settings.state_dir == locations.SERVICE_STATE_DIR:
            service_user.require_access_to_state()
            service_user.become_service_user()
        is_default = settings.state_dir == locations.default_state_dir(path, settings.name)
        if is_default and settings.source.live:
            locations.remember_state_dir(path, settings.state_dir)
        uvloop.run(Daemon(settings, path).run())
