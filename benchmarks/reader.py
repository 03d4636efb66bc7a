"""The time to read a chain of calls and puts as Yahoo exports them, against its length."""

import datetime
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxsv as sv

TODAY = datetime.date(2024, 3, 13)
EXPIRIES = 100
HEADER = (
    "contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,change,percentChange,volume,"
    "openInterest,impliedVolatility,inTheMoney,contractSize,currency,option_type,expiration"
)


def chain(rows: int) -> str:
    strikes = np.linspace(2000, 6000, rows // EXPIRIES // 2).round(3)
    random, lines = np.random.default_rng(0), [HEADER]
    for days in range(9, 9 + 7 * EXPIRIES, 7):
        expiry, years = TODAY + datetime.timedelta(days), days / 365
        forward = 4000 * np.exp(0.02 * years)
        vols = 0.2 - 0.1 * np.log(strikes / forward)
        for kind in ("call", "put"):
            prices = np.exp(-0.04 * years) * np.array(sv.black(forward, strikes, years, vols, kind))
            counts = random.integers(0, 86400, len(strikes))
            lines += [
                f"SPX{expiry:%y%m%d}{kind[0].upper()}{round(1000 * strike):08d},"
                f"{TODAY} {datetime.timedelta(seconds=int(count))}+00:00,{strike},{price:.2f},"
                f"{max(price - 0.3, 0):.2f},{price + 0.3:.2f},{price / 70:.5f},{vol:.5f},"
                f"{count},{count},{vol},True,REGULAR,USD,{kind},{expiry}"
                for strike, price, vol, count in zip(strikes, prices, vols, counts, strict=True)
            ]
    return "\n".join(lines)


def main() -> None:
    sv.setup()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chain.csv"
        for rows in (2_000, 50_000, 100_000, 200_000, 400_000):
            path.write_text(chain(rows))
            start = time.process_time()
            quotes = len(sv.read_surface(path))
            seconds = time.process_time() - start
            note = " (with compilation)" if rows == 2_000 else ""
            print(f"{rows:>8,} rows  {quotes:>8,} quotes kept  {seconds:5.2f} s{note}")


if __name__ == "__main__":
    main()
