"""The topics of one battery, and what goes to each."""

import aiomqtt

from bmsd.publish.message import StateMessage

ONLINE = "online"
OFFLINE = "offline"


class Topics:
    def __init__(self, name: str) -> None:
        root = f"bmsd/{name}"
        self.state = f"{root}/state"
        self.soc = f"{root}/soc"
        self.availability = f"{root}/availability"
        self.reply = f"{root}/reply"
        self.command_prefix = f"{root}/command/"
        self.will = aiomqtt.Will(self.availability, OFFLINE, qos=1, retain=True)

    async def publish_state(self, client: aiomqtt.Client, message: StateMessage) -> None:
        await client.publish(self.state, message.to_json())
        await client.publish(self.soc, f"{message.soc:.6f}", retain=True)

    async def publish_availability(self, client: aiomqtt.Client, online: bool) -> None:
        await client.publish(self.availability, ONLINE if online else OFFLINE, qos=1, retain=True)
