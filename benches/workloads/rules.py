"""Matching by similar names, and overlapping mappings that leave redundant rows."""

from harness.sql import Random, numbers
from harness.workload import Workload
from workloads.integration import components, write

SIMILARITY_BASELINE = f"""
CREATE TABLE held AS FROM signup;
CREATE TABLE pair AS SELECT x.number AS a, y.number AS b
  FROM held AS x JOIN held AS y ON x.postcode = y.postcode AND x.number < y.number
  WHERE jaro_winkler_similarity(x.name, y.name) > 0.9;
{components("pair", "number")}
""" + write(
    "record",
    """SELECT number, name, postcode, unhex(md5(coalesce(root, number)::VARCHAR)) AS person
       FROM held LEFT JOIN component USING (number)""",
)


def similarity(rows: int, random: Random) -> Workload:
    """About ten records for each postcode and two for each person. Half have a typo."""
    letters = f"translate({random.token('k', 'name')}, '0123456789', 'ilmnorstuy')"
    place = f"1 + {random.below(14, 'i', 'place')}"
    typo = random.sometimes(50, f"overlay(name PLACING 'x' FROM {place})", "i", "typo")
    signups = f"""SELECT i AS number, coalesce({typo}, name) AS name,
        {random.below(rows // 10, "k", "postcode")} AS postcode
        FROM (SELECT i, k, {letters} AS name FROM {random.draws(rows, rows // 2, "person")})"""
    return Workload(
        sources={"signup": [signups]},
        definitions="""
CREATE TARGET TABLE record (number BIGINT, name VARCHAR, postcode BIGINT, person SURROGATE);
CREATE MAPPING records AS signup(?n, ?name, ?postcode) -> record(?n, ?name, ?postcode, ?P);
CREATE DEPENDENCY same_person AS
  record(?a, ?name, ?postcode, ?p), record(?b, ?other, ?postcode, ?q)
  WHERE jaro_winkler_similarity(?name, ?other) > 0.9 -> ?p = ?q;""",
        baseline=SIMILARITY_BASELINE,
        checks=(
            "SELECT number, name, postcode, min(number) OVER (PARTITION BY person) FROM record",
        ),
    )


def overlapping(people: int, random: Random) -> dict[str, list[str]]:
    """`census` has every person with a city, and `mailing` half of them without one."""
    name = f"{random.token('i', 'name')} AS name"
    city = f"{random.category(5000, 'i', 'city')} AS city"
    return {
        "census": [f"SELECT {name}, {city} FROM {numbers(people)}"],
        "mailing": [f"SELECT {name} FROM {numbers(people)} WHERE i % 2 = 0"],
    }


def subsumed(rows: int, random: Random) -> Workload:
    """A third of the rows are another row with a NULL for its city."""
    return Workload(
        sources=overlapping(rows * 2 // 3, random),
        definitions="""
CREATE TARGET TABLE lives (name VARCHAR, city VARCHAR);
CREATE MAPPING counted AS INSERT INTO lives SELECT * FROM census;
CREATE MAPPING mailed AS INSERT INTO lives (name) SELECT * FROM mailing;""",
    )


def blocks(rows: int, random: Random) -> Workload:
    """A third of the rows are in pairs that share an id, and say less than another pair."""
    return Workload(
        sources=overlapping(rows // 3, random),
        definitions="""
CREATE TARGET TABLE lives (name VARCHAR, home SURROGATE);
CREATE TARGET TABLE home (id SURROGATE, city VARCHAR);
CREATE MAPPING counted AS census(?name, ?city) -> lives(?name, ?H), home(?H, ?city);
CREATE MAPPING mailed AS mailing(?name) -> lives(?name, ?H), home(?H, ?City);""",
    )
