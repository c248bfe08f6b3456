"""Check a trade against a book's limit: python pre_trade_check.py URL BOOK SYMBOL:MONEY..."""

import json
import os
import sys
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen


def risk_after(url, book, legs):
    request = Request(f"{url}/api/risk?{urlencode({'book': book, 'positions': ','.join(legs)})}")
    if token := os.environ.get("STREAMVOL_TOKEN"):
        request.add_header("Authorization", f"Bearer {token}")
    try:
        with urlopen(request, timeout=10) as reply:
            return json.load(reply)
    except HTTPError as error:
        sys.exit(f"refused: {error.read().decode()}")


if __name__ == "__main__":
    url, book, *legs = sys.argv[1:]
    after = risk_after(url, book, legs)
    # A missing member is left out of the risk, so a mistyped symbol must not pass.
    if after["missing"]:
        sys.exit(f"refused: no current risk for {', '.join(after['missing'])}")
    if after["status"] != "ok":
        sys.exit("refused: the book is still warming")
    (risk,) = (each["value_at_risk"] for each in after["forecasts"] if each["h"] == 1)
    if "over_limit" in after["flags"]:
        sys.exit(f"refused: a value at risk of {risk:,.0f} is over {after['limit']:,.0f}")
    print(f"allowed: the value at risk would be {risk:,.0f}")
