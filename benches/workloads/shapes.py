"""Inputs and schemas that an engine tuned for the everyday jobs might handle badly."""

from harness.sql import Random, numbers
from harness.workload import Workload
from workloads.integration import fuse, write

Columns = dict[str, tuple[str, str]]
"""For each column, its type and its value as an expression over the key `k`."""


def two_halves(
    random: Random, left: Columns, right: Columns, files: dict[str, list[str]]
) -> Workload:
    """Fuses the sources `east` and `west`, whose `files` are subqueries that give `k`."""
    every = left | right
    declared = ", ".join(f"{name} {kind}" for name, (kind, _) in every.items())
    definitions = f"CREATE TARGET TABLE record (id VARCHAR PRIMARY KEY, {declared});"
    sources = {}
    for table, columns in (("east", left), ("west", right)):
        values = ", ".join(f"{value} AS {name}" for name, (_, value) in columns.items())
        sources[table] = [
            f"SELECT {random.token('k', 'id')} AS id, {values} FROM {keys}"
            for keys in files[table]
        ]
        definitions += (
            f"\nCREATE MAPPING from_{table} AS"
            f" INSERT INTO record (id, {', '.join(columns)}) SELECT * FROM {table};"
        )
    baseline = write("record", fuse("id", list(every), *sources))
    return Workload(sources, definitions, baseline, ("FROM record",))


def mixed_columns(random: Random, prefix: str, count: int) -> Columns:
    def column(name: str, kind: int) -> tuple[str, str]:
        return [
            ("VARCHAR", random.token("k", name)),
            ("BIGINT", random.below(10**6, "k", name)),
            ("VARCHAR", random.category(50, "k", name)),
            ("DOUBLE", f"{random.below(10**4, 'k', name)} / 8.0"),
        ][kind]

    return {f"{prefix}{n}": column(f"{prefix}{n}", n % 4) for n in range(count)}


def uniform(rows: int, random: Random, count: int = 1) -> dict[str, list[str]]:
    """Keys for `east` and `west`, in `count` files each."""
    size = max(rows // 2 // count, 1)
    return {
        table: [random.draws(size, rows // 2, table, n * size) for n in range(count)]
        for table in ("east", "west")
    }


def narrow(random: Random, files: dict[str, list[str]]) -> Workload:
    left, right = mixed_columns(random, "e", 2), mixed_columns(random, "w", 3)
    return two_halves(random, left, right, files)


def wide(rows: int, random: Random) -> Workload:
    """100 columns, on an eighth of the rows."""
    left, right = mixed_columns(random, "e", 50), mixed_columns(random, "w", 49)
    return two_halves(random, left, right, uniform(rows // 8, random))


def long_strings(rows: int, random: Random) -> Workload:
    """Values of about 1,000 bytes, on an eighth of the rows."""

    def prose(name: str) -> Columns:
        words = ", ".join(random.token("k", f"{name}{n}") for n in range(15))
        return {name: ("VARCHAR", f"repeat(concat_ws(' ', {words}), 4)")}

    files = uniform(rows // 8, random)
    return two_halves(random, prose("abstract"), prose("review"), files)


def hot_key(rows: int, random: Random) -> Workload:
    """Half of the rows have one key."""
    files = {
        table: [f"(SELECT k * (i % 2) AS k FROM {keys})" for keys in subqueries]
        for table, subqueries in uniform(rows, random).items()
    }
    return narrow(random, files)


def small_files(rows: int, random: Random) -> Workload:
    """Files of 1,000 rows."""
    return narrow(random, uniform(rows, random, max(rows // 2000, 1)))


def two_keys(rows: int, random: Random) -> Workload:
    """Email and phone both identify a contact, and each is NULL in 40% of the rows."""
    email = f"{random.token('k', 'email')} || '@example.com'"
    phone = "'+' || (1000000000 + k * 7)"
    signups = f"""SELECT {random.sometimes(60, email, "i", "has email")} AS email,
        {random.sometimes(60, phone, "i", "has phone")} AS phone,
        {random.token("k", "name")} AS name,
        {random.sometimes(50, random.category(800, "k", "town"), "i", "has town")} AS town
        FROM {random.draws(rows, rows // 3, "signup")}"""
    return Workload(
        sources={"signup": [signups]},
        definitions="""
CREATE TARGET TABLE contact (email VARCHAR UNIQUE, phone VARCHAR UNIQUE, name VARCHAR, town VARCHAR);
CREATE MAPPING signed_up AS INSERT INTO contact SELECT * FROM signup;""",
        baseline=write(
            "contact",
            f"""WITH mailed AS (FROM signup WHERE email IS NOT NULL),
            bridge AS (SELECT DISTINCT email, phone FROM mailed WHERE phone IS NOT NULL),
            phoned AS (SELECT bridge.email, phone, name, town FROM signup
              LEFT JOIN bridge USING (phone) WHERE signup.email IS NULL AND phone IS NOT NULL),
            matched AS (FROM phoned WHERE email IS NOT NULL),
            unmatched AS (FROM phoned WHERE email IS NULL)
            {fuse("email", ["phone", "name", "town"], "mailed", "matched")}
            UNION ALL BY NAME {fuse("phone", ["name", "town"], "unmatched")}
            UNION ALL BY NAME
            SELECT DISTINCT name, town FROM signup WHERE email IS NULL AND phone IS NULL""",
        ),
        checks=("SELECT email, phone, name, town FROM contact",),
    )


def late_key(rows: int, random: Random) -> Workload:
    """Stock rows lack the barcode that is the key of `article`; a second source has it."""
    sku = f"{random.token('k', 'sku')} AS sku"
    barcode = "4000000000000 + k * 13 AS barcode"

    def source(name: str, columns: str) -> list[str]:
        return [f"SELECT {columns} FROM {random.draws(rows // 3, rows // 4, name)}"]

    label = "CASE WHEN barcode IS NULL THEN unhex(md5(sku)) END AS barcode__label"
    return Workload(
        sources={
            "stock": source("stock", f"{sku}, {random.below(500, 'k', 'n')} AS units"),
            "scans": source("scans", f"{sku}, {barcode}"),
            "titles": source("titles", f"{barcode}, {random.token('k', 't')} AS title"),
        },
        definitions="""
CREATE TARGET TABLE item (sku VARCHAR PRIMARY KEY, barcode BIGINT);
CREATE TARGET TABLE article (barcode BIGINT PRIMARY KEY, units BIGINT, title VARCHAR);
CREATE MAPPING stocked AS stock(?sku, ?units) -> item(?sku, ?B), article(?B, ?units, ?T);
CREATE MAPPING scanned AS scans(?sku, ?barcode) -> item(?sku, ?barcode);
CREATE MAPPING titled AS titles(?barcode, ?title) -> article(?barcode, ?U, ?title);""",
        baseline=f"CREATE TABLE known AS {fuse('sku', ['barcode', 'units'], 'stock', 'scans')};"
        + write("item", f"SELECT sku, barcode, {label} FROM known")
        + write(
            "article",
            f"""WITH coded AS (SELECT barcode, units FROM known
              WHERE barcode IS NOT NULL AND units IS NOT NULL)
            {fuse("barcode", ["units", "title"], "coded", "titles")}
            UNION ALL BY NAME SELECT units, {label} FROM known WHERE barcode IS NULL""",
        ),
        checks=(
            "SELECT sku, barcode FROM item",
            "SELECT barcode, units, title FROM article",
            "SELECT sku, units FROM item JOIN article USING (barcode__label)",
        ),
    )


def no_dependency(rows: int, random: Random) -> Workload:
    """A target without keys is still a set, so repeats must go."""
    plays = f"""SELECT {random.token("k / 20", "listener")} AS listener,
        {random.category(100_000, "k", "track")} AS track,
        {random.below(365, "k", "day")} AS day
        FROM {random.draws(rows, rows, "play")}"""
    return Workload(
        sources={"play": [plays]},
        definitions="""
CREATE TARGET TABLE heard (listener VARCHAR, track VARCHAR, day BIGINT);
CREATE MAPPING played AS INSERT INTO heard SELECT * FROM play;""",
        baseline=write("heard", "SELECT DISTINCT * FROM play"),
        checks=("FROM heard",),
    )


def foreign_key(rows: int, random: Random) -> Workload:
    """A fifth of the senders of parcels are in no source, so the foreign key adds them."""
    senders = rows // 4
    return Workload(
        sources={
            "shipment": [
                f"""SELECT i AS id, {random.token("k", "sender")} AS sender,
                    {random.below(30_000, "i", "grams")} AS grams
                    FROM {random.draws(rows - senders * 4 // 5, senders, "shipment")}"""
            ],
            "client": [
                f"""SELECT {random.token("i", "sender")} AS id,
                    {random.category(200, "i", "country")} AS country
                    FROM {numbers(senders * 4 // 5)}"""
            ],
        },
        definitions="""
CREATE TARGET TABLE sender (id VARCHAR PRIMARY KEY, country VARCHAR);
CREATE TARGET TABLE parcel (id BIGINT PRIMARY KEY, sender VARCHAR REFERENCES sender (id), grams BIGINT);
CREATE MAPPING clients AS INSERT INTO sender SELECT * FROM client;
CREATE MAPPING shipments AS INSERT INTO parcel SELECT * FROM shipment;""",
        baseline=write("parcel", fuse("id", ["sender", "grams"], "shipment"))
        + write(
            "sender",
            fuse("id", ["country"], "client", "(SELECT sender AS id FROM shipment)"),
        ),
        checks=(
            "SELECT id, sender, grams FROM parcel",
            "SELECT id, country FROM sender",
        ),
    )
