"""How many real quotes a smooth surface reaches, seen and unseen, and how soon."""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxsv as sv


def part(quotes: sv.Surface, index: np.ndarray) -> sv.Surface:
    sides = (side[index] for side in (quotes.bid, quotes.ask) if side is not None)
    terms = quotes.strike[index], quotes.maturity[index], quotes.vol[index]
    return sv.Surface(*terms, quotes.market, *sides)


def held_out_share(quotes: sv.Surface) -> float:
    """Fitted to every second strike, the share of the others that it reaches."""
    order = np.lexsort((quotes.strike, quotes.maturity))
    return (
        1 - sv.SmoothSurface.fit(part(quotes, order[::2])).outside(part(quotes, order[1::2])).mean()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="quotes with bids and asks")
    sv.setup(cache=False)
    quotes, seconds = sv.read_surface(file := parser.parse_args().file), []
    for _ in range(4):
        start = time.perf_counter()
        smooth = sv.SmoothSurface.fit(quotes)
        seconds.append(time.perf_counter() - start)
    shares = 1 - smooth.outside(quotes).mean(), held_out_share(quotes)
    cells = [file.stem, f"{len(quotes):,}", str(len(np.unique(quotes.maturity)))]
    cells += [f"{100 * share:.1f} %" for share in shares]
    cells += [f"{time:.1f} s" for time in (seconds[0], np.median(seconds[1:]))]
    print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
