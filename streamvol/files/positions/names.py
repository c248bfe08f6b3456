"""What the names of columns, and the labels of rows, mean in a table of positions."""

import re
from functools import lru_cache

from streamvol.files.values.vocabulary import UNKNOWN, Meaning, by_key, meaning, name_key

# An `amount` may be money or units.
AMOUNT_ROLES = ("value", "quantity", "amount")

_MEANINGS = by_key(
    {
        "symbol": (
            "",
            "financialinstrument symbolcusip symbolisin instrumentid securityid epic",
            "isin codeisin wkn market fund holdingname securityname investment investmentname",
            "description securitydescription bezeichnung wertpapier libellé",
        ),
        "value": (
            "exposure netexposure notional notionalvalue netnotional",
            "marketvalue mktval mktvalue marketval mv netmarketvalue nmv currentvalue curval "
            "positionvalue holdingvalue currentmarketvalue valuation marktwert kurswert "
            "valorisation valeurdemarché valordemercado controvalore marktwaarde marknadsvärde "
            "市值 最新市值 評価額 時価評価額 평가금액",
            "value values totalvalue netvalue money dollars usd eur gbp dollaramount "
            "wert valeur montant valor importe valore waarde betrag wartość стоимость 金额 金額",
        ),
        "quantity": (
            "quantity quantities qty netquantity netqty shares sharesheld numberofshares "
            "noofshares units unitsheld contracts stück stückzahl anzahl menge quantité cantidad "
            "quantidade quantità aantal antal ilość количество 数量 持仓数量 保有数量 株数 수량",
        ),
        "amount": (
            "position positions pos netposition holding holdings amount size positionsize net "
            "balance bestand nominal",
        ),
        "weight": ("weight weights weighting allocation gewicht poids 权重",),
        "side": ("side direction longshort ls longorshort buysell bs positionside richtung sens",),
        "multiplier": ("multiplier mult contractsize contractmultiplier pointvalue",),
        "currency": (
            "currency ccy curr crncy currencycode währung devise moneda valuta 币种 通貨",
        ),
        "time": ("asof reportdate positiondate effectivedate valuationdate stichtag",),
    }
)
SIDES = dict.fromkeys(("long", "l", "buy", "b", "bought", "kauf", "achat"), 1) | dict.fromkeys(
    ("short", "s", "sell", "sold", "sellshort", "shortsell", "ss", "verkauf", "vente"), -1
)
# Under a name like "Short?".
FLAGS = dict.fromkeys(("yes", "y", "true", "x", "1"), -1) | dict.fromkeys(
    ("no", "n", "false", "0"), 0
)

_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_IN_CURRENCY = re.compile(
    r"(?i)(?:[\s_(\[]in)?[\s_(\[]+(?:usd|eur|gbp|chf|jpy|cad|aud|cny|hkd|inr|sek|nok|dkk|base)\b"
    r"|[$€£¥]|(?-i:InBase$)"
)
_SCALED = re.compile(r"(?i)(?<![a-z\d])(0{3}s?|1[,.]?000s?|k|mm?|mn|mio|bn|thousands?|millions?)\b")
# These dates are a lot's, an instrument's or a price's, and say nothing of when a book was held.
_OTHER_DATES = re.compile(
    r"(?i)acqui|purchas|bought|buy|kauf|achat|open|entry|expir|matur|div|pay|earn|pric|quot|updat"
)
_LONGEST_NAME = 200


@lru_cache(maxsize=4096)
def position_meaning(name: str) -> Meaning:
    """Look a name up without its currency or its brackets, as in "Mkt Val (USD)"."""
    name = name[:_LONGEST_NAME]
    if "%" in name:
        return Meaning("weight")
    for bare in (name, _BRACKETED.sub("", _IN_CURRENCY.sub(" ", name).replace(" )", " "))):
        if found := _MEANINGS.get(name_key(bare)):
            return found
    of_prices = meaning(name)
    return of_prices if of_prices.role in ("symbol", "time") else UNKNOWN


def is_short_flag(name: str) -> bool:
    return name_key(name) in ("short", "isshort", "shortflag")


def names_currency(name: str) -> bool:
    """Say whether the column is all in one currency, whatever each instrument trades in."""
    return bool(_IN_CURRENCY.search(f" {name[:_LONGEST_NAME]}"))


def names_scale(name: str) -> bool:
    """Say whether the column is in thousands or millions, as "Value ($000)" is."""
    return bool(_SCALED.search(name[:_LONGEST_NAME]))


def names_other_dates(name: str) -> bool:
    return bool(_OTHER_DATES.search(name))
