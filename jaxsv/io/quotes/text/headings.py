"""What a column's heading means, whatever its case, language or vendor."""

import functools
import re
from typing import NamedTuple

from jaxsv.io.quotes.text.cells import Cell, folded
from jaxsv.io.quotes.text.chinese import UNTRANSLATED, in_english

PRICES = ("bid", "ask", "mid", "last")
VOLS = ("bid_vol", "ask_vol", "vol")
QUOTES = PRICES + VOLS
TERMS = ("strike", "moneyness", "expiry", "maturity", "kind", "symbol", "underlying")
MARKET = ("date", "spot", "forward", "rate", "dividend", "discount")
ACTIVITY = ("volume", "open_interest")
ROLES = TERMS + QUOTES + MARKET + ACTIVITY

_WORDS = {
    "call": "call calls c ce",
    "put": "put puts p pe",
    "strike": "strike strikes strk k basispreis basispreise ausubungspreis ausuebungspreis",
    "exercise": "exercise exercice ejercicio esercizio exer",
    "moneyness": "moneyness mny logmoneyness relative rel",
    "expiry": "expiry expiries expiration expirations expire expires expir exp ex xpry maturity "
    "maturities mat tenor tenors term ttm tte tau texp verfall verfallstag verfallsdatum "
    "verfalltag verfallstermin falligkeit faelligkeit laufzeit restlaufzeit echeance maturite "
    "vencimiento scadenza delivery",
    "t": "t",
    "days": "days day dte dtm tage tagen jours dias",
    "business": "business bus trading working",
    "weeks": "weeks wochen semaines",
    "months": "months month monate monaten mois",
    "years": "years year yrs yr yte yearfrac jahre jahren annees ans",
    "bid": "bid bids geld geldkurs achat demande compra denaro",
    "ask": "ask asks offer brief briefkurs vente offre venta lettera",
    "mid": "mid midpoint middle mark mitte mittelkurs milieu",
    "settle": "settle settlement settlem sttlm abrechnungspreis compensation",
    "last": "last ltp close closing cls latest letzter schluss schlusskurs dernier cloture ultimo",
    "price": "price prices px pr pric prc premium preis kurs pramie praemie optionspreis prix "
    "prime cours precio prezzo",
    "value": "value quote quotes level",
    "iv": "iv ivs ivol ivm impvol sigma volatility volatilities vola volatilitat volatilitaet "
    "volatilite volatilidad volatilita vi vols",
    "ivb": "ivb",
    "iva": "iva",
    "vol": "vol",
    "implied": "implied impl imp implizite implicite implicita",
    "spot": "spot s s0 kassakurs comptant",
    "underlying": "underlying underlier under undl und undrlyg ul stock stk index asset basiswert "
    "jacent",
    "forward": "forward forwards fwd ifwd f future futures fut terminkurs terme",
    "rate": "rate rates r rf rfr ir interest riskfree zins zinssatz zinsen taux",
    "dividend": "dividend dividends div divs q dividende dividendenrendite dvd",
    "discount": "discount df diskontfaktor",
    "date": "date dt datum fecha timestamp datetime asof handelstag stichtag bewertungstag",
    "time": "time",
    "trade": "trade trad traded sale",
    "kind": "type typ tp kind right cp pc flag art is",
    "ticker": "ticker tckr root symbol symb sym secid",
    "style": "style american european merican",
    "product": "product produkt",
    "code": "code name",
    "volume": "volume volm volu volumen umsatz contracts kontrakte",
    "oi": "oi",
    "log": "log ln",
    "percent": "pct percent prozent",
    # Words that add nothing, known so that they do not count against a heading.
    "": "option options opt optn best to of in the de d du per at eod usd eur calendar cal "
    "sous risk free zero yield factor bs black market mkt valuation pricing data as daily a "
    "this that for on which",
    # Words that make a column something other than the one its other words name.
    "other": "size sz qty quantity anzahl taille quantite amount change "
    "chg chng net var variation diff delta gamma theta vega rho vanna open high low exch "
    "exchange prev previous prvs vortag historical hist hv realized realised rank percentile "
    "spread id count intrinsic extrinsic theo theoretical model error err weight prob "
    "probability breakeven itm otm atm multiplier residual turnover condition highest lowest "
    "indicator suffix listed listing list delist start",
}
# Phrases that mean something other than their words do.
_PHRASES = {
    r"\b(?:highest (?:closing )?(?=bid)|lowest (?:closing )?(?=ask|offer))": "",
    r"\b(?:across|over|on|from|among) (?:all )?(?:the )?(?:exchanges|venues|markets)\b": "",
    r"\bope?n int(?:erest|rst)?\b|\bopenint\b": "oi",
    r"\b(?:traded|trade) (?:qty|quantity)\b|\btradg vol\b": "volume",
    r"^(?:us|underlying|und|ul) (?:code|id)$": "underlying code",
}
_CONCEPTS = {word: concept for concept, words in _WORDS.items() for word in words.split()}
_JOINABLE = sorted((word for word in _CONCEPTS if len(word) > 1), key=len, reverse=True)
_UNITS = ("years", "days", "months", "weeks")
_UNIT_LETTERS = {unit[0]: unit for unit in _UNITS}

# Longer than any real heading or compound word. Splitting one is recursive, so it needs a bound.
_LONGEST_HEADING, _LONGEST_COMPOUND = 80, 30
# A vendor's prefix and suffix add a few unknown words. With more, the cell is a sentence.
_MOST_UNKNOWN_WORDS = 3


class Meaning(NamedTuple):
    """A heading's role, the kind of option it speaks of, and all the concepts in it.

    Of two columns with one role, the one with the lower `doubt` is read.
    """

    role: str | None
    sign: float = 0.0
    doubt: float = 0.0
    concepts: frozenset[str] = frozenset()

    @property
    def unit(self) -> str | None:
        return next((unit for unit in _UNITS if unit in self.concepts), None)


def _split_compound(word: str) -> list[str] | None:
    """The known words that were run together to make this one."""
    if word in _CONCEPTS and len(word) > 1:
        return [word]
    for known in _JOINABLE if len(word) < _LONGEST_COMPOUND else ():
        rest = _split_compound(word[len(known) :]) if word.startswith(known) else None
        if rest:
            return [known, *rest]
    return None


def words(heading: Cell) -> list[str]:
    written = in_english(folded(heading)[:_LONGEST_HEADING])
    written = written.replace("%", " pct ").replace("σ", " sigma ")
    written = re.sub(r"(?i)\bk ?/ ?([sf])0?\b", r"moneyness \1", written)
    found = []
    for run in re.findall(r"[A-Za-z]+", written):
        parts = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", run)
        if run.lower() in _CONCEPTS:
            parts = [run]
        for part in map(str.lower, parts):
            sided = (
                part[0] in "cp" and part[1:4] in ("bid", "ask", "mid") and _split_compound(part[1:])
            )
            found += [part[0], *sided] if sided else _split_compound(part) or [part]
    line = " ".join(found)
    for phrase, meant in _PHRASES.items():
        line = re.sub(phrase, meant, line)
    return line.split()


@functools.lru_cache(maxsize=4096)
def meaning(heading: Cell) -> Meaning:
    found = words(heading)
    concepts = frozenset(_CONCEPTS[word] for word in found if word in _CONCEPTS) - {""}
    if "expiry" in concepts and found[-1] in _UNIT_LETTERS:
        concepts |= {_UNIT_LETTERS[found.pop()]}
    unknown = sum(word not in _CONCEPTS for word in found)
    if "other" in concepts or unknown > _MOST_UNKNOWN_WORDS:
        return Meaning(None)
    role, doubt = _role(concepts, unknown)
    if role == "mid" and UNTRANSLATED in found and concepts.isdisjoint(("mid", "settle")):
        role = None  # the word that is not known may say which of many prices it is
    doubt += 0.25 * (role == "underlying" and "name" in found)
    if found == ["x"]:
        role = "strike"
    sign = float("call" in concepts) - float("put" in concepts)
    return Meaning(role, sign, doubt + unknown, concepts)


def _role(concepts: frozenset[str], unknown: int) -> tuple[str | None, float]:
    """The role and its doubt. An unknown word adds 1, so fractions only rank near synonyms."""

    def has(*names: str) -> bool:
        return not concepts.isdisjoint(names)

    if has("style"):
        return None, 0  # which its cells may confirm
    if has("volume", "oi"):
        is_plain = concepts - {"trade", "days", "call", "put"} in ({"volume"}, {"oi"})
        return ("open_interest" if has("oi") else "volume") if is_plain else None, 0
    if has("moneyness") or (has("strike") and has("percent", "log")):
        return "moneyness", 0
    if has("iv", "vol", "ivb", "iva"):
        role = "bid_vol" if has("bid", "ivb") else "ask_vol" if has("ask", "iva") else "vol"
        return role, 0.5 * (not has("implied", "iv")) + 0.25 * has("last")
    if has("strike") or (has("exercise") and not has("date", "kind")):
        return "strike", 0.5 * (not has("strike"))
    if has("expiry") and not has("kind", "price"):
        return "maturity", 0
    if has("days") and has("last") and has("business", "trade"):
        return "traded", 0  # the last trading day, which its dates may show to be the expiry
    if has("date", "time"):
        if has("last") or (has("time") and has("trade")):
            return "traded", 0
        if has("bid", "ask", "dividend", "settle"):
            return None, 0
        if has("exercise") or (has("time") and has(*_UNITS)):
            return "maturity", 0.5
        return "date", 0.5 * has("time")
    if has("percent") and not has("rate", "dividend"):
        return None, 0
    if has("dividend"):
        return "dividend", 0
    if has("rate") and not has("spot", "forward"):
        return "rate", 0
    if has("discount"):
        return "discount", 0
    if has("underlying") and has("ticker", "code"):
        return "underlying", -0.5
    if has("ticker") or concepts - {"code"} == {"product"}:
        return "underlying", 0.5 * has("product")
    if has("code") or (has("kind") and has("underlying", "settle")):
        return None, 0  # such as "Index flag" and "Settlement type"
    if has("forward", "spot", "underlying"):
        if has("months") and not has("forward"):
            return None, 0  # such as "s_month", the month of settlement
        if has("bid", "ask"):
            return ("spot", 2) if not has("forward") else (None, 0)
        return "forward" if has("forward") else "spot", 0.5 * has("underlying")
    if has(*_UNITS, "t") and not has(*PRICES, "price"):
        return "maturity", 0.5
    if has("bid") != has("ask"):
        return "bid" if has("bid") else "ask", 0
    if has("mid", "settle"):
        return "mid", 0.25 * has("settle")
    if has("last"):
        return "last", 0
    if has("kind") or {"call", "put"} <= concepts:
        return "kind", 0
    if has("price") or (has("value", "call", "put") and not unknown):
        return "mid", 0.5 if has("price") else 1
    return None, 0
