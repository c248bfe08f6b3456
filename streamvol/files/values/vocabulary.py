"""What a column's name says it holds, in the languages that price files come in."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple


class Meaning(NamedTuple):
    role: str  # A key of _NAMES, or "" for a name that is not known.
    rank: int = 0  # Of two columns with one role, the lower rank is read.


UNKNOWN = Meaning("")
PRICE_ROLES = ("adjusted", "close", "open", "high", "low", "volume")
FACTOR_ROLES = ("divisor", "factor")
TRADE_ROLES = ("ask", "id")  # Beside the price, as `close`, and the size, as `volume`.

# Each role's names, in tiers from the surest. Case, accents, spaces and punctuation are ignored.
_NAMES = {
    "time": (
        "opentime opentimestamp starttime start begin windowstart periodstart timeopen bartime "
        "timeperiodstart candlebegintime",
        "time timestamp datetime date dt ts t d day unix unixtime unixtimestamp epoch tsevent "
        "tradedate tradingdate tradingday tradetime businessdate pricedate observationdate "
        "timeperiod dates dtyyyymmdd yyyymmdd gmttime localtime datadate caldt ds asofdate "
        "trddt trdmnt tradedt traddt dlycaldt mthcaldt "
        "datum zeit uhrzeit zeitstempel fecha hora data ora heure czas godzina tijd tid dato "
        "päivä päivämäärä tarih saat tanggal ngày дата время ημερομηνία "
        "日期 时间 時間 交易日期 日付 日時 時刻 年月日 基準日 날짜 일자 시간",
        "period month week year hour index",
    ),
    "end": ("closetime closetimestamp endtime end timeclose periodend timeperiodend",),
    "adjusted": (
        "adjclose adjustedclose closeadj closeadjusted adjusted adjcloseprice adjustedcloseprice "
        "adjustedclosingprice adjprice adjustedprice adjustmentclose adjclosingprice "
        "adjcloseadjustedclosepriceadjustedforsplitsanddividendandorcapitalgaindistributions "
        "adjprcwd sdqadjclose "
        "adjschluss adjschlusskurs bereinigterschlusskurs berschluss cierreajustado cierreajus "
        "clôtureajustée coursdeclôtureajusté fechamentoajustado chiusuraaggiustata "
        "chiusuraaggiustato 調整後終値 调整后收盘价 复权收盘价 수정종가",
    ),
    "close": (
        "close closeprice closingprice closing closelast priceclose closevalue closingvalue "
        "closeindexvalue pxlast pxclose clspric c closeclosepriceadjustedforsplits "
        "clsprc mclsprc wclsprc clsindex clpr closeprc dlyclose prccd prccm sdqclose "
        "schluss schlusskurs cierre preciodecierre clôture coursdeclôture fermeture fechamento "
        "clot fecho chiusura zamknięcie kurszamknięcia slot slotkoers slutkurs stängningskurs "
        "sluttkurs lukkekurs päätöskurssi záró záróár závěr kapanış penutupan đóngcửa "
        "giáđóngcửa закрытие ценазакрытия κλείσιμο 收盘 收盘价 收盤 收盤價 終値 종가",
        "settle settlement settlementprice settleprice pxsettle",
        "last lastprice lasttrade lasttradedprice ltp "
        "zuletzt letzter último dernier ostatnio laatste senaste şimdi terakhir",
        "price prices prc px spot spotprice nav kurs preis precio prix cours preço cotação "
        "dlyprc mthprc "
        "prezzo koers cena fiyat harga цена курс 价格 価格 基準価額 单位净值 가격",
        "mid midprice midclose closemid midc",
        "bidclose closebid bidc",
        "value obsvalue rate level indexvalue wert valor valeur valore",
    ),
    "open": (
        "open openprice openingprice opening priceopen pxopen opnpric o midopen mido bidopen "
        "opnprc mopnprc openprc dlyopen prcod sdqopen "
        "openbid eröffnung eröffnungskurs erster apertura ouverture ouv abertura otwarcie "
        "öppning açılış pembukaan открытие откр 开盘 开盘价 開盤 開盤價 始値 시가",
    ),
    "high": (
        "high highprice pricehigh pxhigh hghpric hi h max maximum midhigh midh bidhigh highbid "
        "hiprc dlyhigh prchd sdqhigh "
        "hoch tageshoch höchstkurs máximo máxima haut plushaut massimo najwyższy maks hoog högsta "
        "yüksek tertinggi максимум макс 最高 最高价 最高價 高値 고가",
    ),
    "low": (
        "low lowprice pricelow pxlow lwpric lo l min minimum midlow midl bidlow lowbid "
        "loprc dlylow prcld sdqlow "
        "tief tagestief tiefstkurs mínimo mínima bas plusbas najniższy laag lägsta "
        "düşük terendah минимум мин 最低 最低价 最低價 安値 저가",
    ),
    "volume": (
        "volume vol v pxvolume totalvolume basevolume volumefrom volumetraded sharestraded "
        "totaltradedquantity tottrdqty volumen stück stücke volumi wolumen volym hacim "
        "ttltrdqnty dnshrtrd dlyvol mthvol cshtrd sdqvolume "
        "numberofshares объём 成交股數 成交量 出来高 거래량",
        "tickvolume tickvol",
    ),
    "symbol": (
        "symbol ticker sym tickersymbol symbols tickers tradingsymbol tckrsymb s símbolo symbole "
        "тикер",
        "pair instrument code tscode stockcode secid ric tic isin permno asset security stock "
        "market product productid contract coin wkn código walor 代码 股票代码 代碼 コード "
        "銘柄コード 종목코드 证券代码 證券代號 stkcd indexcd sinfowindcode",
        "name nombre nom nome nazwa 名称 銘柄 종목명",
        "gvkey cusip ncusip sedol",
    ),
    # CRSP's and Compustat's cumulative factors divide a price. Others may work either way.
    "divisor": ("cfacpr dlycumfacpr mthcumfacpr ajexdi ajexm",),
    "factor": ("adjfactor adjustfactor adjustmentfactor cumadjfactor sdqadjfactor 复权因子",),
    "interval": ("interval timeframe resolution granularity",),
    "revision": ("revision",),
}
# In a table of trades or quotes, these come before a bar's close and volume.
_TRADE_NAMES = {
    "price": (
        "price tradeprice trdprice trdprc execprice executionprice fillprice px 成交价 成交价格",
        "last lastprice lastpx p",
    ),
    "size": (
        "size qty quantity tradesize tradeqty tradevolume trdvol sz shares baseqty",
        "lastsize lastqty lastvolume",
        "volume vol",
        "amount q v s",
    ),
    "id": ("tradeid trdmatchid execid matchid aggtradeid tradeno trid transactionid", "id tid i"),
    "symbol": ("symroot instid instrumentname",),
    "bid": ("bp 买一价",),
    "ask": ("ap ofr 卖一价",),
}
# A side of an order book, with its level anywhere: bid, BidPrice1, ask_px_00, asks[0].price.
_LEVEL = r"(?:l|lvl|level)?([0-9]{0,4})"
_BOOK_SIDE = re.compile(
    rf"(?:best|top)?{_LEVEL}(bid|ask|offer)s?{_LEVEL}(?:price|prc|px|p)?{_LEVEL}"
)
# A name with one of these words in it is no series of prices.
_OTHER_WORDS = frozenset(
    word
    for words in (
        "change chg pct percent return returns ret logret prev previous lag diff var",
        "volume turnover count trades dividend dividends split splits openint interest",
        "id unnamed seq rv flag ignore marketcap caps volumes weekday dayofweek quarter",
    )
    for word in words.split()
)
# The likeliest first.
_RETURNS = (
    *("ret", "return", "returns", "dlyret", "mthret", "dretwd", "mretwd", "dailyreturn"),
    *("logreturn", "logreturns", "logret", "retx", "pctchg", "pctchange", "change%", "%change"),
)
WITHIN_NAME = len(_RETURNS)
_BRACKETS = re.compile(r"\([^()%]*\)|\[[^\[\]%]*\]")
_NUMBERING = re.compile(r"^\s*\d[ab]?\.\s+")
_UNIT = re.compile(r"[\s_](utc|gmt|ms|us|ns|s|usd|eur)$", re.IGNORECASE)
_BREAK = re.compile(r"[\s._:,|/(\[-]+")
_WRAPPING = " ()[]'\",_.:"
_LONGEST_NAME = 200


def name_key(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ł", "l").replace("ı", "i"))
    return "".join(letter for letter in letters if letter.isalnum() or letter == "%")


def by_key(names: Mapping[str, Sequence[str]]) -> dict[str, Meaning]:
    """Index each role's tiers of names by `name_key`."""
    return {
        name_key(name): Meaning(role, rank)
        for role, tiers in names.items()
        for rank, tier in enumerate(tiers)
        for name in tier.split()
    }


_MEANINGS, _TRADE_MEANINGS = by_key(_NAMES), by_key(_TRADE_NAMES)


@lru_cache(maxsize=4096)
def meaning(name: str) -> Meaning:
    name = _NUMBERING.sub("", name[:_LONGEST_NAME])
    bare = _UNIT.sub("", _BRACKETS.sub("", name).strip())
    unknown = Meaning("volume", 2) if re.match(r"(?i)volume [A-Z]{3,5}$", name) else UNKNOWN
    return _MEANINGS.get(name_key(name)) or _MEANINGS.get(name_key(bare), unknown)


def trade_meaning(name: str) -> Meaning:
    """With a key of _TRADE_NAMES as the role. The rank of a bid or an ask is its level."""
    name = name[:_LONGEST_NAME]
    bare = _UNIT.sub("", _BRACKETS.sub("", name).strip())
    if side := _BOOK_SIDE.fullmatch(name_key(name)) or _BOOK_SIDE.fullmatch(name_key(bare)):
        level = int(side[1] or side[3] or side[4] or 0)
        return Meaning("bid" if side[2] == "bid" else "ask", level)
    of_bar = Meaning("size", 4) if meaning(name).role == "volume" else UNKNOWN
    return _TRADE_MEANINGS.get(name_key(bare), of_bar)


def names_close(name: str) -> bool:
    return meaning(name).role in ("close", "adjusted") or split_name(name)[1] == ("close", 0)


def is_named(name: str, *words: str) -> bool:
    return name_key(name) in words


def is_initial(name: str) -> bool:
    """C is a close beside O, H and L, and a bank's ticker anywhere else."""
    return len(name_key(name)) == 1


def is_ticker(name: str) -> bool:
    return name.isupper() and len(name) < 5 and name.isalpha() and name != "LAST"


def return_rank(name: str) -> int | None:
    """How surely the name says "returns", from 0. `WITHIN_NAME` is for one like AAPL_ret."""
    if (key := name_key(name)) in _RETURNS:
        return _RETURNS.index(key)
    words = re.split(r"[\W_]+", name.casefold())
    return None if {"ret", "return", "returns"}.isdisjoint(words) else WITHIN_NAME


def is_derived(name: str) -> bool:
    """Say whether a price within a bar's range is named as an average, or as adjusted."""
    return bool(re.search(r"wap|av(era)?g|mean|mid|adj|typical|moyen|m[eé]dio|均", name.casefold()))


def is_not_a_price(name: str) -> bool:
    words = re.split(r"[\W_]+", name.casefold())
    return "%" in name or not _OTHER_WORDS.isdisjoint([*words, name_key(name)])


def split_name(name: str) -> tuple[str, Meaning]:
    """The symbol and the field in a name like AAPL.Close, Close_AAPL or ('Close', 'AAPL')."""
    splits = []
    for gap in _BREAK.finditer(name[:_LONGEST_NAME]):
        left, right = name[: gap.start()], name[gap.end() :]
        for symbol, field in ((left, right), (right, left)):
            found = _MEANINGS.get(name_key(field), UNKNOWN)
            symbol = symbol.strip(_WRAPPING)
            if found.role in PRICE_ROLES and symbol and not is_initial(field):
                # LOW_Close is the close of LOW, and AAPL Adj Close is not the close of AAPL Adj.
                splits.append(((not field.isupper(), len(name_key(field))), symbol, found))
    if not splits:
        return "", UNKNOWN
    _, symbol, found = max(splits)
    return ("", UNKNOWN) if is_not_a_price(symbol) and not symbol.isupper() else (symbol, found)
