import pytest

from tests.support.price_files import DAILY, expected, pairs, symbols, text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_each_encoding_gives_the_clean_result(folder, encoding):
    prices = folder.read(text("Symbol,Date,Close", "Nestlé,{t:%F},€{c}").encode(encoding))
    assert pairs(prices) == expected(DAILY)
    assert symbols(prices) == ["Nestlé"]


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1250", "Data;Najwyższy;Zamknięcie"),
        ("cp1251", "Дата;Максимум;Закрытие"),
        ("gbk", "日期;最高价;收盘价"),
        ("cp932", "日付;高値;終値"),
        ("cp949", "날짜;고가;종가"),
    ],
)
def test_the_header_shows_the_code_page(folder, encoding, header):
    prices = folder.read(text(header, "{t:%F};{h};{c}").encode(encoding))
    assert pairs(prices) == expected(DAILY)
    assert f"read as {encoding}" in prices.summaries[0]


def test_garbled_symbols_are_refused_until_the_encoding_is_given(folder):
    content = text("Symbol,Date,Close", "Сбербанк,{t:%F},{c}").encode("cp1251")
    assert "--encoding" in folder.refusal(content)
    assert symbols(folder.read(content, encoding="cp1251")) == ["Сбербанк"]


def test_a_stray_byte_in_utf8_does_not_split_a_series(folder):
    content = (
        text("Symbol,Date,Close", "Nestlé,{t:%F},{c}").encode().replace("é".encode(), b"\xe9", 1)
    )
    assert symbols(folder.read(content)) == ["Nestlé"]


def test_a_wrong_encoding_is_refused_with_the_line(folder):
    assert "line 2 is not utf-8" in folder.refusal(
        b"Date,Close\n2024-01-02,\x801\n", encoding="utf-8"
    )


def test_a_binary_file_is_refused(folder):
    assert "zero byte" in folder.refusal(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
