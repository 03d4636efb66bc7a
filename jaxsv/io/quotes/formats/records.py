"""The tables in JSON: lists of records wherever they stand, and tables by rows or by columns."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxsv.io.quotes.formats.budget import Budget, require_width
from jaxsv.io.quotes.formats.sheet import NotATable, Sheet, as_cell, clipped
from jaxsv.io.quotes.text.headings import MARKET, TERMS, meaning

# The keys that lead to a value.
Keys = tuple[str, ...]
# What the objects around a table say of all its rows: from a role to a heading and a value.
Facts = dict[str, tuple[str, Any]]

# Space, comments and Markdown's fences, which people leave around a document.
_GAP = re.compile(r"(?:\s+|(?://|#|```).*)*+")
# A title such as "[1] SPX" or "{draft}" is no JSON.
_START = re.compile(_GAP.pattern + r'(?:\{\s*+(?:"|\}\s*+$)|\[\s*+(?:\{|\[\s*+["\[\d]|\]\s*+$))')
# Objects and lists inside one another. Vendors' answers take about six levels.
_MAX_DEPTH = 32
_TOO_DEEP = f"the JSON is nested more than the limit of {_MAX_DEPTH} levels deep"
# An object takes as much memory as this many cells, besides its keys and values.
_CELLS_AN_OBJECT = 3
_CONTAINERS = {dict, list}
# The role of a price beside the records, which may be the underlying's and is no quote.
_LEVEL = "level"


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def read_records(text: str, budget: Budget) -> list[Sheet]:
    """A sheet for each place in the document that holds a table, named by the keys above it."""
    _require_parsable(text, dataclasses.replace(budget))
    document = _parse(text)
    if isinstance(document, dict) and document.get("format") == "jaxsv":
        raise NotATable("the file is a saved model, not a table")
    finder = _Finder(budget)
    finder.visit(document, (), {}, 0)
    sheets = [_sheet(keys, runs, budget) for keys, runs in finder.runs.items()]
    if not sheets:
        raise NotATable(
            'the JSON holds no table: it needs a list of records, as [{"strike": 100, ...}, ...]'
        )
    return sheets


def _require_parsable(text: str, budget: Budget) -> None:
    """Count what parsing would make. The budget is a copy, since only the tables are kept."""
    commas, containers = text.count(","), text.count("{") + text.count("[")
    budget.take_cells(commas + text.count('":') + _CELLS_AN_OBJECT * containers)
    neighbours = sum(text.count(f"}}{gap}{{") for gap in (",", ", ", ",\n", "\n", "\r\n"))
    # Some list or object is at least as long as the mean.
    budget.take_rows(max(neighbours, commas // containers))


def _parse(text: str) -> Any:
    """One document, or a list of those that follow one another, as in JSON lines."""
    # As floats, since a whole number may be too long for Python to read.
    decoder, documents, end = json.JSONDecoder(parse_int=float, strict=False), [], 0
    try:
        while (gap := _GAP.match(text, end)) and gap.end() < len(text):
            document, end = decoder.raw_decode(text, gap.end())
            documents.append(document)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError as error:
        raise ValueError(f"the file is damaged JSON ({error})") from None
    return documents[0] if len(documents) == 1 else documents


class _Finder:
    """Gathers the records at each place, in runs that have the same facts."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.runs: dict[Keys, list[tuple[Facts, list[dict]]]] = {}

    def visit(self, node: Any, keys: Keys, facts: Facts, depth: int) -> None:
        _require_shallow(depth)
        if table := _by_rows(node, is_root=not keys) or _by_columns(node):
            headings, rows = table
            dataclasses.replace(self.budget).take_table(len(rows), len(headings))
            stated = _facts(node) if isinstance(node, dict) else {}
            self._add(keys, facts | stated, _as_records(headings, rows))
        elif isinstance(node, dict):
            self._visit_object(node, keys, facts, depth)
        elif records := [item for item in node if isinstance(item, dict)]:
            self._add(keys, facts, records)
            for record in records:
                if _holds_records(record, depth):
                    self._visit_object(record, keys, facts, depth + 1)
        else:
            for item in node:
                if item and isinstance(item, list):
                    self.visit(item, keys, facts, depth + 1)

    def _visit_object(self, node: dict, keys: Keys, facts: Facts, depth: int) -> None:
        require_width(len(node))
        facts = facts | _facts(node)
        for key, value in node.items():
            if value and type(value) in _CONTAINERS:
                self.visit(value, (*keys, clipped(key)), facts, depth + 1)

    def _add(self, keys: Keys, facts: Facts, records: list[dict]) -> None:
        self.budget.take_parts(keys not in self.runs)
        self.budget.take_rows(len(records))
        self.runs.setdefault(keys, []).append((facts, records))


def _require_shallow(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise ValueError(_TOO_DEEP)


def _are(items: Any, kind: type) -> bool:
    return isinstance(items, list) and set(map(type, items)) == {kind}


def _is_flat(items: Any) -> bool:
    return _CONTAINERS.isdisjoint(map(type, items))


def _holds_records(node: dict, depth: int) -> bool:
    """Whether records stand under it, as calls under an expiry do."""
    _require_shallow(depth)
    return not _is_flat(node.values()) and any(
        _holds_records(x, depth + 1) if type(x) is dict else dict in map(type, x)
        for x in node.values()
        if type(x) in _CONTAINERS
    )


def _by_rows(node: Any, is_root: bool) -> tuple[list, list] | None:
    """Headings and rows from a list of lists, or from "columns" beside "data"."""
    if isinstance(node, list):
        is_table = _are(node, list) and _is_flat(node[0]) and (is_root or _are(node[0], str))
        return (node[0], node[1:]) if is_table and node[1:] else None
    headings, rows, index = (node.get(key) for key in ("columns", "data", "index"))
    if not (isinstance(headings, list) and _is_flat(headings) and _are(rows, list)):
        return None
    if isinstance(index, list) and len(index) == len(rows) and index[0] != 0:  # that of a grid
        return ["", *headings], [[label, *row] for label, row in zip(index, rows, strict=True)]
    return headings, rows


def _by_columns(node: Any) -> tuple[list, list] | None:
    """From lists of one length, or, as pandas writes them, objects by the number of the row."""
    if not isinstance(node, dict):
        return None
    headings = [key for key, x in node.items() if type(x) in _CONTAINERS]
    columns = [node[key] for key in headings]
    if len(columns) < 2 or len(set(map(len, columns))) > 1 or not columns[0]:
        return None
    if _are(columns, dict) and all(map(str.isdecimal, columns[0])):
        columns = [[column.get(row) for row in columns[0]] for column in columns]
    is_table = _are(columns, list) and all(map(_is_flat, columns))
    return (headings, list(zip(*columns, strict=True))) if is_table else None


def _as_records(headings: list, rows: list) -> list[dict]:
    """A heading may come twice, for the calls and the puts, so each key is made distinct."""
    if max(map(len, rows)) > len(headings):
        raise ValueError(f"a row of the JSON has more cells than its {len(headings)} headings")
    if not all(map(_is_flat, rows)):
        rows = [[None if type(x) in _CONTAINERS else x for x in row] for row in rows]
    keys, seen = [], Counter[str | float]()
    for cell in map(as_cell, headings):
        keys.append(_Heading(cell, seen[cell]))
        seen[cell] += 1
    return [dict(zip(keys, row, strict=False)) for row in rows]


class _Heading(NamedTuple):
    cell: str | float
    repeat: int


def _facts(node: dict) -> Facts:
    """The best value for each role. An object beside the records is trusted with fewer roles."""
    stated: list[tuple[str, Any, Keys]] = [(key, x, (*TERMS, *MARKET)) for key, x in node.items()]
    for outer, inner in node.items():
        if type(inner) is dict and not _holds_records(inner, 0):
            require_width(len(inner))
            stated += [(f"{outer} {key}", x, ("spot", "date")) for key, x in inner.items()]
    facts: Facts = {}
    for heading, value, roles in stated:
        if value is None or type(value) in _CONTAINERS:
            continue
        said = meaning(heading := clipped(heading))
        role = _LEVEL if said.role in ("mid", "last") else said.role
        is_better = role not in facts or said.doubt < meaning(facts[role][0]).doubt
        if role is not None and role in (*roles, _LEVEL) and is_better:
            facts[role] = heading, value
    return facts


def _leaves(node: dict, keys: Keys) -> Iterator[tuple[Any, Any]]:
    _require_shallow(len(keys))
    for key, value in node.items():
        if type(value) is dict:
            yield from _leaves(value, (*keys, key))
        elif type(value) is not list:
            yield (*keys, key) if keys else key, value


def _flattened(record: dict) -> dict:
    """With the keys that lead to a value in place of the objects inside."""
    return record if _is_flat(record.values()) else dict(_leaves(record, ()))


def _headings(columns: list[Any]) -> list[str | float]:
    """A nested value goes by its own key, unless those above say whose it is or tell two apart."""
    counts = Counter(column[-1] if type(column) is tuple else column for column in columns)

    def heading(column: Any) -> str | float:
        if type(column) is not tuple:
            return column.cell if isinstance(column, _Heading) else clipped(column)
        owner = meaning(clipped(" ".join(column[:-1])))
        is_needed = owner.sign or owner.role in (*TERMS, *MARKET) or counts[column[-1]] > 1
        return clipped(" ".join(column) if is_needed else column[-1])

    return list(map(heading, columns))


def _sheet(keys: Keys, runs: list[tuple[Facts, list[dict]]], budget: Budget) -> Sheet:
    """Facts become columns, behind those of the records' own."""
    columns: dict[Any, Any] = {}
    stated: dict[str, str] = {}
    for facts, records in runs:
        stated |= {role: heading for role, (heading, _) in facts.items() if role != _LEVEL}
        for record in records:
            columns.update(_flattened(record))
            require_width(len(columns))
    headings = _headings(list(columns))
    # A column "underlying" has the role of the spot, but may hold a name.
    own = {*headings, *({meaning(heading).role for heading in headings} - {"spot"})}
    stated = {role: name for role, name in stated.items() if own.isdisjoint((role, name))}
    budget.take_cells(sum(len(records) for _, records in runs) * (len(columns) + len(stated)))
    levels = {facts.get(_LEVEL) for facts, _ in runs}
    title = levels.pop() if len(levels) == 1 else None
    rows: list[Any] = [tuple(map(as_cell, title)), ()] if title else []
    rows.append((*headings, *stated.values()))
    for facts, records in runs:
        values = [as_cell(facts[role][1]) if role in facts else "" for role in stated]
        rows += [(*map(as_cell, map(_flattened(x).get, columns)), *values) for x in records]
    return Sheet("/".join(keys[-2:]), rows, member="/".join(keys))
