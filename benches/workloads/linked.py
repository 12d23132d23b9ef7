"""Inputs whose ids are hard to connect."""

from harness.sql import Random, numbers
from harness.workload import Workload
from workloads.integration import STITCH


def teams(rows: int, random: Random) -> Workload:
    """As in the paper's example: two-column keys, and two kinds of id with chains of their own."""
    players = max(rows // 2, 16)

    def player(of: str, prefix: str = "") -> str:
        family = random.token(f"({of}) / 4001", "family")
        return f"'g' || (({of}) % 4001) AS {prefix}given, {family} AS {prefix}family"

    cup = random.below(rows // 4, "i", "cup")
    mate = f"k / 12 * 12 + {random.below(12, 'i', 'mate')}"
    listed = f"SELECT {player('k')} FROM {random.draws(rows // 2, players, 'listed')}"
    won = (
        f"SELECT {player('k')}, 'cup ' || ({cup} / 80) AS cup, 1940 + {cup} % 80 AS season"
        f" FROM {random.draws(rows // 4, players, 'won')}"
    )
    paired = (
        f"SELECT {player('k')}, {player(mate, 'other_')}"
        f" FROM {random.draws(rows // 4, players, 'paired')}"
    )
    return Workload(
        sources={"listed": [listed], "won": [won], "paired": [paired]},
        definitions="""
CREATE TARGET TABLE player (given VARCHAR, family VARCHAR, medal SURROGATE, team SURROGATE,
  PRIMARY KEY (given, family));
CREATE TARGET TABLE title (cup VARCHAR, season BIGINT, medal SURROGATE, PRIMARY KEY (cup, season));
CREATE MAPPING players AS INSERT INTO player (given, family) SELECT * FROM listed;
CREATE MAPPING titles AS won(?g, ?f, ?c, ?s) -> player(?g, ?f, ?M, ?T), title(?c, ?s, ?M);
CREATE MAPPING mates AS paired(?g, ?f, ?h, ?k) -> player(?g, ?f, ?M, ?T), player(?h, ?k, ?N, ?T);""",
    )


def skewed(rows: int, random: Random, account: str) -> Workload:
    """Even visits have `account`, and each odd one has an account of its own."""
    own = random.token("i", "account")
    visits = (
        f"SELECT {random.token('i', 'node')} AS cookie,"
        f" CASE WHEN i % 2 = 0 THEN {account} ELSE {own} END AS account FROM {numbers(rows)}"
    )
    return Workload(sources={"visit": [visits]}, definitions=STITCH)


def half_component(rows: int, random: Random) -> Workload:
    """Half the visits form a random tree."""
    earlier = f"({random.below(2**40, 'i', 'earlier')} % (i / 2 + 1)) * 2"
    return skewed(rows, random, random.token(earlier, "node"))


def half_key(rows: int, random: Random) -> Workload:
    """Half the visits have a placeholder for an account."""
    return skewed(rows, random, "'unknown'")
