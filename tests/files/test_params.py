import tomllib

import msgspec
import pytest

from streamvol.common.errors import InputError
from streamvol.common.typed_toml import MAX_BYTES
from streamvol.engine.options.options import AUTO_PARAMS, PAPER_PARAMS
from streamvol.files.params import MAX_SERIES, Fit, SeriesFits, read_params, write_params
from streamvol.model.models import Params

SERIES = '[[series]]\nsymbol = "A"\ninterval = "60min"\nexpou = {m = 0.01, alpha = 0.1, k = 0.2}\n'


def written(path, *series):
    with path.open("wb") as file:
        write_params(file, series)
    return path


def test_what_is_written_is_read_back_for_each_model_whatever_the_symbol(tmp_path):
    symbol = 'a "b" \\ [[series]] # 日経'
    expou, ou = Fit(0.01, 0.02, 0.03, -1e-7, m_error=0.001), Fit(0.04, 0.05, 0.06)
    path = written(tmp_path / "p.toml", SeriesFits(symbol, "5m", 300, expou, ou))
    assert read_params(str(path), "expou").per_bar == {(symbol, "5m"): expou.params()}
    assert read_params(str(path), "ou").per_bar == {(symbol, "5m"): ou.params()}
    assert tomllib.loads(path.read_text("utf-8"))["series"][0]["expou"]["m_error"] == 0.001


def test_the_most_series_that_are_written_can_be_read(tmp_path):
    fit = Fit(*[-1.2345e-05] * len(msgspec.structs.fields(Fit)))
    longest = SeriesFits("𝄞" * 128, "12mo", 10**9, fit, fit, fit)
    one, two = (written(tmp_path / f"{n}", *[longest] * n).stat().st_size for n in (1, 2))
    assert one + (two - one) * MAX_SERIES < MAX_BYTES


def test_a_file_written_by_hand_needs_few_keys(tmp_path):
    (path := tmp_path / "p.toml").write_text("per_day = {m = 0.02, alpha = 0.3, k = 1}\n" + SERIES)
    choice = read_params(str(path), "expou")
    assert choice.per_day == Params(0.02, 0.3, 1)
    assert choice.per_bar == {("A", "1h"): Params(0.01, 0.1, 0.2)}


def test_two_names_need_no_file():
    assert [read_params(name, "ou") for name in ("auto", "paper")] == [AUTO_PARAMS, PAPER_PARAMS]
    with pytest.raises(InputError, match="did you mean 'paper'"):
        read_params("papre", "expou")


@pytest.mark.parametrize(
    ("text", "model", "complaint"),
    [
        ("", "expou", "holds no"),
        ("format = 2\nnew = 1", "expou", "from a newer streamvol"),
        (SERIES * 2, "expou", "A 1h is listed twice"),
        (SERIES, "heston", "A 1h has no parameters for heston"),
        (SERIES.replace("alpha", "alhpa"), "expou", "did you mean 'alpha'"),
        (SERIES.replace("0.1", "nan"), "expou", "A 1h: alpha must lie between 0 and 1"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, model, complaint):
    (path := tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=f"p.toml: .*{complaint}"):
        read_params(str(path), model)
