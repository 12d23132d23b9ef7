"""The three everyday jobs: fusion, vertical partitioning and identity stitching."""

from harness.sql import Random, numbers
from harness.workload import Workload


def write(table: str, query: str) -> str:
    """DuckDB's fastest way to write a table: one file per thread."""
    return f"COPY ({query}) TO 'out/{table}' (FORMAT parquet, PER_THREAD_OUTPUT);\n"


def components(pairs: str, key: str) -> str:
    """The table `component`, which gives each `key` in `pairs` (a, b) the least that it is linked to."""
    return f"""CREATE TABLE edge AS FROM {pairs} UNION ALL SELECT b, a FROM {pairs};
CREATE TABLE component AS
  WITH RECURSIVE reach({key}, root) USING KEY ({key}) AS (
    SELECT DISTINCT a, a FROM edge
    UNION ALL
    SELECT b, min(reach.root) FROM reach JOIN edge ON reach.{key} = a
      JOIN recurring.reach AS known ON known.{key} = b
    WHERE reach.root < known.root GROUP BY b)
  FROM reach;"""


def fuse(key: str, columns: list[str], *tables: str) -> str:
    """A DuckDB query with one row per key, and each column from any row that has it."""
    values = ", ".join(f"any_value({column}) AS {column}" for column in columns)
    union = " UNION ALL BY NAME ".join(f"FROM {table}" for table in tables)
    return f"SELECT {key}, {values} FROM ({union}) GROUP BY {key}"


def fusion(rows: int, random: Random, disputed: int = 0) -> Workload:
    """Three systems describe vehicles, and differ on the model of `disputed` percent."""
    vin = f"'VIN' || {random.token('k', 'vin')} AS vin"
    model = random.category(900, "k", "model")
    claimed = model
    if disputed:
        # Of the vehicles in the result, a third are known to both of these systems.
        wrong = random.sometimes(disputed * 3, "'other'", "k", "dispute")
        claimed = f"coalesce({wrong}, {model})"

    def source(name: str, columns: str) -> list[str]:
        draws = random.draws(rows // 3, rows * 5 // 12, name)
        return [f"SELECT {vin}, {columns} FROM {draws}"]

    registered = f"CAST(CAST(12000 + {random.below(8000, 'k', 'day')} AS INT) AS DATE)"
    columns = ["model", "plate", "registered", "policy", "premium", "mileage", "garage"]
    return Workload(
        sources={
            "registry": source(
                "registry",
                f"{model} AS model, left({random.token('k', 'plate')}, 8) AS plate,"
                f" {registered} AS registered",
            ),
            "insurer": source(
                "insurer",
                f"{claimed} AS model, {random.token('k', 'policy')} AS policy,"
                f" {random.below(200_000, 'k', 'premium')} / 100.0 AS premium",
            ),
            "workshop": source(
                "workshop",
                f"{random.below(300_000, 'k', 'mileage')} AS mileage,"
                f" {random.category(3000, 'k', 'garage')} AS garage",
            ),
        },
        definitions="""
CREATE TARGET TABLE vehicle (vin VARCHAR PRIMARY KEY, model VARCHAR, plate VARCHAR,
  registered DATE, policy VARCHAR, premium DOUBLE, mileage BIGINT, garage VARCHAR);
CREATE MAPPING registered PRIORITY (2) AS
  INSERT INTO vehicle (vin, model, plate, registered) SELECT * FROM registry;
CREATE MAPPING insured PRIORITY (1) AS
  INSERT INTO vehicle (vin, model, policy, premium) SELECT * FROM insurer;
CREATE MAPPING serviced AS
  INSERT INTO vehicle (vin, mileage, garage) SELECT * FROM workshop;""",
        baseline=write(
            "vehicle", fuse("vin", columns, "registry", "insurer", "workshop")
        ),
        checks=("FROM vehicle",),
    )


def partitioning(rows: int, random: Random) -> Workload:
    """Two feeds of bookings are fused, and split into three tables with invented keys."""
    code = f"{random.token('k', 'code')} AS code"
    columns = ["passenger", "seat", "origin", "miles", "card", "cents"]
    trip, payment = "unhex(md5('t' || code))", "unhex(md5('p' || code))"
    return Workload(
        sources={
            "sales": [
                f"""SELECT {code}, {random.token("k", "passenger")} AS passenger,
                    {random.category(400, "k", "airport")} AS origin,
                    {random.category(6, "k", "card")} AS card
                    FROM {random.draws(rows // 2, rows // 2, "sales")}"""
            ],
            "boarding": [
                f"""SELECT {code}, {random.below(300, "k", "seat")} AS seat,
                    {random.below(9000, "k", "miles")} AS miles,
                    {random.below(250_000, "k", "cents")} AS cents
                    FROM {random.draws(rows // 2, rows // 2, "boarding")}"""
            ],
        },
        definitions="""
CREATE TARGET TABLE booking (code VARCHAR PRIMARY KEY, passenger VARCHAR, seat BIGINT,
  trip_id SURROGATE, payment_id SURROGATE);
CREATE TARGET TABLE trip (id SURROGATE PRIMARY KEY, origin VARCHAR, miles BIGINT);
CREATE TARGET TABLE payment (id SURROGATE PRIMARY KEY, card VARCHAR, cents BIGINT);
CREATE MAPPING sold AS sales(?code, ?passenger, ?origin, ?card)
  -> booking(?code, ?passenger, ?S, ?T, ?P), trip(?T, ?origin, ?M), payment(?P, ?card, ?C);
CREATE MAPPING boarded AS boarding(?code, ?seat, ?miles, ?cents)
  -> booking(?code, ?N, ?seat, ?T, ?P), trip(?T, ?O, ?miles), payment(?P, ?C, ?cents);""",
        baseline=f"CREATE TABLE fused AS {fuse('code', columns, 'sales', 'boarding')};"
        + write(
            "booking",
            f"SELECT code, passenger, seat, {trip} AS trip_id, {payment} AS payment_id"
            " FROM fused",
        )
        + write("trip", f"SELECT {trip} AS id, origin, miles FROM fused")
        + write("payment", f"SELECT {payment} AS id, card, cents FROM fused"),
        checks=(
            (
                f"SELECT code, {', '.join(columns)} FROM booking FULL JOIN trip"
                " ON trip_id = trip.id FULL JOIN payment ON payment_id = payment.id"
            ),
        ),
    )


STITCH = """
CREATE TARGET TABLE handle (name VARCHAR PRIMARY KEY, visitor SURROGATE);
CREATE MAPPING seen_together AS
  visit(?cookie, ?account) -> handle(?cookie, ?V), handle(?account, ?V);"""

# Accounts that share a cookie pass the least number among them along until none changes.
# This needs the tables `pair` and `account`, and gives the view `rooted`.
COMPONENTS = f"""
CREATE TABLE link AS SELECT cookie, node FROM pair JOIN account USING (account);
CREATE TABLE cookie AS SELECT cookie, min(node) AS node FROM link GROUP BY cookie;
CREATE TABLE hop AS SELECT DISTINCT link.node AS a, cookie.node AS b
  FROM link JOIN cookie USING (cookie) WHERE link.node <> cookie.node;
{components("hop", "node")}
CREATE VIEW rooted AS SELECT name, coalesce(root, node) AS root
  FROM (SELECT account AS name, node FROM account UNION ALL FROM cookie)
  LEFT JOIN component USING (node);
"""

STITCH_BASELINE = f"""
CREATE TABLE pair AS SELECT DISTINCT cookie, account FROM visit;
CREATE TABLE account AS SELECT account, row_number() OVER () AS node FROM pair GROUP BY account;
{COMPONENTS}
{write("handle", "SELECT name, unhex(md5(root::VARCHAR)) AS visitor FROM rooted")}"""


def stitching(rows: int, random: Random, changed: int = 0) -> Workload:
    """Each household has up to six cookies and four accounts, seen in random pairs.

    In `changed` percent of the rows the cookie is a new one or another household's.
    """
    number = f"k * 6 + {random.below(6, 'i', 'browser')}"
    if changed:
        other = random.below(rows * 2, "i", "other")
        number = f"coalesce({random.sometimes(changed, other, 'i', 'edit')}, {number})"
    cookie = random.token(number, "cookie")
    account = random.token(f"k * 4 + {random.below(4, 'i', 'member')}", "account")
    visits = (
        f"SELECT 'c-' || {cookie} AS cookie, 'user-' || {account} AS account"
        f" FROM {random.draws(rows, rows // 7, 'visit')}"
    )
    return Workload(
        sources={"visit": [visits]},
        definitions=STITCH,
        baseline=STITCH_BASELINE,
        checks=("SELECT name, min(name) OVER (PARTITION BY visitor) FROM handle",),
    )


def chain(links: int, random: Random) -> Workload:
    """One path through every identifier, with its links in random order."""
    visits = (
        f"SELECT {random.token('i', 'node')} AS cookie,"
        f" {random.token('i + 1', 'node')} AS account"
        f" FROM {numbers(links)} ORDER BY {random.bits('i', 'order')}"
    )
    return Workload(sources={"visit": [visits]}, definitions=STITCH)
