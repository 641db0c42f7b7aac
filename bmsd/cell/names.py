"""What people call the chemistries."""

import re

from bmsd.errors import UserError

_PRESETS = {
    "lfp": re.compile(r"lfp|life(y?po4?)?|lfp4|lithium(iron|ferro)(phosphate)?"),
    "nmc": re.compile(r"nmc|ncm|nca|lco|li(thium)?ion"),
}
_LEAD_ACID = re.compile(
    r"""(sealed|flooded|wet|deepcycle|tubular|agm|gel|pure)*
    (lead(acid|carbon|calcium|crystal)?|pb(acid|a|c)?|agm|gel|vrla|sla|fla|efb|opz[sv]|flooded|wet
    |absor(bent|bed)glassmat|blei(säure|saeure)?)
    (agm|gel|flooded|sealed|cell|battery)*""",
    re.VERBOSE,
)


def builtin_name(typed: str) -> str:
    """The name under which a cell would be built in, from any case and the usual spellings."""
    letters = re.sub(r"[\W_]", "", typed.casefold().replace("₄", "4"))
    if _LEAD_ACID.fullmatch(letters):
        raise UserError(
            f"lead-acid ({typed!r}) is not supported yet; bmsd knows lithium cells: lfp and nmc"
        )
    presets = (name for name, spellings in _PRESETS.items() if spellings.fullmatch(letters))
    return next(presets, typed.strip().lower())
