"""A real Home Assistant core with only its HTTP server, its APIs and MQTT, on loopback.

Runs under Home Assistant's own Python: core.py FOLDER HTTP_PORT MQTT_PORT. Writes a token to
FOLDER/token once it is ready, and its log to standard error.
"""

import asyncio
import logging
import socket
import sys
from datetime import timedelta
from pathlib import Path
from types import MappingProxyType

LOOPBACK = "127.0.0.1"


def keep_to_loopback(event, arguments):
    """Whatever a later release adds, it reaches no other host."""
    host = None
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    if host not in (None, LOOPBACK, "::1", "localhost"):
        logging.error("refused %s for %r", event, host)
        raise PermissionError(f"{host!r} is not loopback")


def connect_from_loopback(address, timeout, source_address=None, connect=socket.create_connection):
    """paho would bind its end of the connection to every interface."""
    return connect(address, timeout, source_address=(LOOPBACK, 0))


async def loopback_address(hass):
    return LOOPBACK


async def make_token(hass):
    user = await hass.auth.async_create_user("Owner", group_ids=["system-admin"])
    refresh = await hass.auth.async_create_refresh_token(
        user,
        client_name="bmsd",
        token_type="long_lived_access_token",
        access_token_expiration=timedelta(days=1),
    )
    return hass.auth.async_create_access_token(refresh)


async def main(folder, http_port, mqtt_port):
    from homeassistant import auth, bootstrap, config_entries, core, loader, setup
    from homeassistant.components import http
    from homeassistant.helpers import recorder

    # The original looks for the route to the internet.
    http.async_get_source_ip = loopback_address
    config = {
        "http": {"server_host": [LOOPBACK], "server_port": http_port},
        "recorder": {"commit_interval": 0},
    }
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    recorder.async_initialize_recorder(hass)
    # The history API keeps its states in a SQLite file in the folder.
    for part in ("http", "api", "websocket_api", "history"):
        assert await setup.async_setup_component(hass, part, config), part
    broker = config_entries.ConfigEntry(
        domain="mqtt",
        title="Mosquitto",
        data={"broker": LOOPBACK, "port": mqtt_port},
        options={},
        source="user",
        version=1,
        minor_version=2,
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=None,
    )
    await hass.config_entries.async_add(broker)
    await hass.async_start()
    (folder / "token.partial").write_text(await make_token(hass))
    (folder / "token.partial").rename(folder / "token")
    await asyncio.Event().wait()


if __name__ == "__main__":
    sys.addaudithook(keep_to_loopback)
    socket.create_connection = connect_from_loopback
    # These warn of Home Assistant's own code and libraries, not of what it is sent.
    for name in ("aiohttp_fast_zlib", "homeassistant.helpers.frame"):
        logging.getLogger(name).setLevel(logging.ERROR)
    logging.basicConfig(level=logging.WARNING, format="%(levelname)s %(name)s: %(message)s")
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
