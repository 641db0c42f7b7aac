"""The sources and charger outputs that ship with bmsd."""
