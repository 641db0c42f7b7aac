"""The one exception that stands for a user's mistake."""


class UserError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; commands exit with 2."""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise UserError(message)
