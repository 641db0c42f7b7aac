"""The one exception that stands for a user's mistake."""


class UserError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; commands exit with 2."""
