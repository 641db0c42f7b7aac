# ruff: noqa: RUF001
import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from bmsd.base.text import read_toml
from bmsd.errors import UserError


def read(folder, text):
    (folder / "a.toml").write_text(text)
    return read_toml(folder / "a.toml", "configuration")


@pytest.mark.parametrize(
    "text",
    [
        '[a]\n\u00a0\u00a0b\u00a0=\u202f"x y"\u00a0# it\'s 25\u00a0°C\nc = -1',
        "[a]\u200b\nb = “x y”\nc = −1",
        "\u3000[a]\nb = ‘x y’\n\ufeffc = –1",
        "[a]\nb = „x y“\nc = -1",
    ],
)
def test_text_pasted_from_a_web_page_reads_like_typed_text(tmp_path, text):
    assert read(tmp_path, text) == {"a": {"b": "x y", "c": -1}}


@given(st.lists(st.text("a \u00a0\u200b“”‘’−\"'#\\\n"), max_size=4), st.booleans())
def test_strings_keep_every_character(tmp_path_factory, texts, multiline):
    text = tomli_w.dumps(
        {f"é{n}": text for n, text in enumerate(texts)}, multiline_strings=multiline
    )
    assert read(tmp_path_factory.getbasetemp(), text) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("tls = True", "true or false"),
        ("capacity_ah = 2,9", "decimal point"),
        ("capacity_ah = 280 Ah  # of one cell", "without its unit"),
        ("soc0 = .5", "0 before"),
        ("cell = lfp", "in quotes"),
        ("host = 192.168.1.5", "in quotes"),
        ('cell = "lfp”', "straight quotes"),
        ('cell = "C:\\cells\\a.toml"', "single quotes"),
        ("port: 1883", "write ="),
        ("series ＝ 4", "fullwidth equals sign"),
        ("name = 2", "twice"),
    ],
)
def test_a_slip_of_syntax_gets_its_line_and_its_remedy(tmp_path, line, remedy):
    with pytest.raises(UserError, match=f"line 2.*{remedy}"):
        read(tmp_path, f"name = 1\n{line}\n")
