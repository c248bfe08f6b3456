import json
from urllib.parse import quote

import pytest

from streamvol.bus.settings.secrets import Redactor, SecretPlace, reveal
from streamvol.common.errors import InputError
from streamvol.common.text import quoted


def test_a_secret_is_literal_or_in_the_environment_or_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("WORD", "a b ")
    (tmp_path / "word").write_bytes(b"\xef\xbb\xbfa b \r\n")
    places = ("a b ", SecretPlace(env="WORD"), SecretPlace(file=str(tmp_path / "word")))
    assert [reveal(place, "password") for place in places] == ["a b "] * 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "cannot be read"), (b"\n", "is empty"), (b"\xff", "UTF-8"), (b"x" * 70_000, "large")],
    ids=["absent", "empty", "binary", "huge"],
)
def test_an_unusable_file_is_named(tmp_path, content, cause):
    if content:
        (tmp_path / "word").write_bytes(content)
    with pytest.raises(InputError, match=f"^password: .*word .*{cause}"):
        reveal(SecretPlace(file=str(tmp_path / "word")), "password")


@pytest.mark.parametrize(
    "spell", [str, repr, json.dumps, lambda s: json.dumps(json.dumps(s)), lambda s: quote(s, "")]
)
def test_a_secret_is_masked_however_it_is_escaped(spell):
    secret = 'z/"é\\zzzz'
    shown = Redactor([secret])(f"bad key {spell(secret)}, sorry")
    assert "z" not in shown
    assert shown.endswith(", sorry")


@pytest.mark.parametrize("padding", range(40, 58))
def test_a_secret_that_was_cut_short_is_masked(padding):
    secret = "Z0123456789abcdefghijk"
    assert "Z" not in Redactor([secret])(quoted(" " * padding + secret))
    assert "Z" not in Redactor([secret])(" " * padding + secret, limit=60)


def test_a_tiny_secret_does_not_shred_other_words_and_text_is_made_printable():
    assert Redactor(["a", ""])("bad a\x1b[2J") == "bad ***\\x1b[2J"
