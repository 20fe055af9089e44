"""Everyday Python: parsing, comparing, counting, serialising, searching and exact arithmetic."""

import ast
import collections
import difflib
import fractions
import heapq
import json
import pathlib
import pprint
import random
import re
import sys
import textwrap


def reformat(source):
    """Rebuilds a module from its syntax tree, and compares that with the original."""
    tree = ast.parse(source)
    kinds = collections.Counter(type(node).__name__ for node in ast.walk(tree))
    changes = difflib.unified_diff(source.splitlines(), ast.unparse(tree).splitlines())
    return {"nodes": kinds.most_common(8), "changes": sum(1 for _ in changes)}


def concordance(source):
    """Lists the lines on which each long word stands."""
    places = collections.defaultdict(list)
    for number, line in enumerate(source.splitlines()):
        for word in re.findall(r"[a-z]{7,}", line.lower()):
            places[word].append(number)
    places = json.loads(json.dumps(places, indent=1, sort_keys=True))
    return textwrap.fill(" ".join(f"{word}:{len(at)}" for word, at in places.items()))


def cheapest_crossing(size, dice):
    """Dijkstra's algorithm, from corner to corner of a random terrain."""
    cost = {(x, y): dice.randint(1, 9) for x in range(size) for y in range(size)}
    best, frontier = {}, [(0, (0, 0))]
    while frontier:
        total, (x, y) = heapq.heappop(frontier)
        if (x, y) not in best:
            best[x, y] = total
            for step in (x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1):
                if step in cost and step not in best:
                    heapq.heappush(frontier, (total + cost[step], step))
    return best[size - 1, size - 1]


def determinant(size, dice):
    """Gaussian elimination in fractions."""
    rows = [[fractions.Fraction(dice.randint(1, 999)) for _ in range(size)] for _ in range(size)]
    product = 1
    while rows:
        (pivot, *top), *rest = rows
        rows = [[b - first / pivot * a for a, b in zip(top, row)] for first, *row in rest]
        product *= pivot
    return product


def main(library):
    for name in "calendar", "configparser", "ftplib", "smtplib":
        text = (library / f"{name}.py").read_text(encoding="utf-8")
        pprint.pprint(reformat(text))
        print(concordance(text))
    print(cheapest_crossing(80, random.Random(1)), determinant(20, random.Random(2)))


if len(sys.argv) > 1:
    main(pathlib.Path(sys.argv[1]))
