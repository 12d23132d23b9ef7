"""Python's deltalake and Polars read the Delta tables of dfchase, and the reverse."""

import os
from datetime import UTC, date, datetime
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable, write_deltalake

import dfchase


def run(script):
    """The rows of the script's last statement, in a session of its own."""
    with dfchase.Session(threads=2) as session:
        return session.sql(script).to_arrow().to_pylist()


def publish(n):
    run(f"""
        CREATE TARGET TABLE person (id SURROGATE PRIMARY KEY, n BIGINT, name VARCHAR);
        CREATE TARGET TABLE nobody (n INT);
        CREATE MAPPING m AS FOR EACH (SELECT value FROM range({n})) EXISTS p
          INSERT INTO person VALUES (p, value, 'p' || value);
        CHASE INTO 'gold' OPTIONS (format 'delta', overwrite true, on_conflict 'resolve')
    """)


def read(table, version=None):
    """The table's rows, on which both readers must agree."""
    arrow = DeltaTable(table, version=version).to_pyarrow_table(engine="datafusion")
    rows = sorted(arrow.to_pylist(), key=repr)
    assert rows == sorted(pl.read_delta(table, version=version).to_dicts(), key=repr)
    return rows


def test_they_read_every_version_across_a_checkpoint():
    for n in range(1, 13):
        publish(n)
    assert os.path.exists(f"gold/person/_delta_log/{10:020}.checkpoint.parquet")
    for version, count in ((None, 12), (10, 11), (2, 3)):
        rows = read("gold/person", version)
        assert sorted(row["n"] for row in rows) == list(range(count))
    assert read("gold/nobody") == read("gold/_conflicts") == []
    ours = run("ATTACH RESULT 'gold'; SELECT id FROM person")
    theirs = {row["id"] for row in read("gold/person")}
    assert theirs == {row["id"] for row in ours}


MOMENT = "'2024-01-01 10:00:00.000001'"
TYPES = [
    ("BOOLEAN", "true", True),
    ("TINYINT", "-128", -128),
    ("TINYINT UNSIGNED", "255", 255),
    ("INT UNSIGNED", "4294967295", 2**32 - 1),
    ("BIGINT UNSIGNED", "18446744073709551615", Decimal(2**64 - 1)),
    ("DECIMAL(5, 2)", "'-0.05'", Decimal("-0.05")),
    ("DECIMAL(38, 2)", f"'{'9' * 36}.01'", Decimal("9" * 36 + ".01")),
    ("REAL", "1.5", 1.5),
    ("DOUBLE", "'inf'", float("inf")),
    ("VARCHAR", "repeat('é', 100)", "é" * 100),
    ("BYTEA", "X'00ff'", b"\x00\xff"),
    ("DATE", "'2024-02-29'", date(2024, 2, 29)),
    ("TIMESTAMP", MOMENT, datetime.fromisoformat(MOMENT.strip("'"))),
    ("TIMESTAMP(6) WITH TIME ZONE", MOMENT, datetime(2024, 1, 1, 10, 0, 0, 1, UTC)),
]


def test_they_read_every_type_and_no_statistic_hides_a_row():
    columns = ", ".join(f"c{n} {kind}" for n, (kind, _, _) in enumerate(TYPES))
    run(f"""
        CREATE TARGET TABLE t ({columns});
        CREATE MAPPING m AS INSERT INTO t SELECT {", ".join(it[1] for it in TYPES)};
        CREATE MAPPING nulls AS INSERT INTO t (c0) VALUES (false);
        CHASE INTO 'gold' OPTIONS (format 'delta')
    """)
    full = {f"c{n}": value for n, (_, _, value) in enumerate(TYPES)}
    assert read("gold/t") == [dict.fromkeys(full) | {"c0": False}, full]
    dataset = DeltaTable("gold/t").to_pyarrow_dataset()
    for name, value in full.items():
        found = dataset.to_table(filter=pc.field(name) == value)
        assert found.to_pylist() == [full], name
        found = pl.scan_delta("gold/t").filter(pl.col(name) == value).collect()
        assert found.to_dicts() == [full], name


def test_a_result_outlasts_their_optimize_and_vacuum():
    publish(50)
    query = "ATTACH RESULT 'gold'; SELECT * FROM person ORDER BY n"
    before, table = run(query), DeltaTable("gold/person")
    parts = table.file_uris()
    table.optimize.z_order(["n"])
    table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    assert not any(map(os.path.exists, parts))
    assert run(query) == before
    publish(40)
    assert len(read("gold/person")) == 40


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_we_read_what_deltalake_writes(mapping):
    rows = [
        {"city": city, "n": n, "tags": [{"k": n}], "place": {"zip": str(n)}}
        for n, city in enumerate(["a/b %41=", "Oslo", None, "Oslo"])
    ]
    properties = {"delta.columnMapping.mode": mapping} if mapping != "none" else None
    table = pa.Table.from_pylist(rows)
    write_deltalake("in", table, partition_by=["city"], configuration=properties)
    DeltaTable("in").delete("n = 1")
    DeltaTable("in").create_checkpoint()
    DeltaTable("in").update({"n": "n + 10"}, predicate="n = 3")

    def ours(options="", condition="true"):
        return run(f"""
            CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION 'in' {options};
            SELECT * FROM t WHERE {condition} ORDER BY n
        """)

    assert ours("OPTIONS (version 0)") == rows
    assert ours() == [rows[0], rows[2], rows[3] | {"n": 13}]
    assert ours(condition="city LIKE 'a%' AND place.zip = '0' AND n < 1") == rows[:1]


def test_we_read_a_schema_that_deltalake_has_changed():
    write_deltalake("in", pa.table({"n": [1]}))
    more = pa.table({"n": [2], "at": [datetime(2024, 1, 1, tzinfo=UTC)]})
    write_deltalake("in", more, mode="append", schema_mode="merge")
    found = run("SELECT n, at IS NULL AS is_old FROM 'in/' ORDER BY n")
    assert found == [{"n": 1, "is_old": True}, {"n": 2, "is_old": False}]


def test_a_session_sees_later_commits_and_chases_delta_to_delta(session):
    write_deltalake("in", pa.table({"n": [1]}))
    session.sql("""
        CREATE EXTERNAL TABLE s STORED AS DELTA LOCATION 'in';
        CREATE TARGET TABLE t (n BIGINT);
        CREATE MAPPING m AS INSERT INTO t SELECT n FROM s;
        CHASE INTO 'gold' OPTIONS (format 'delta')
    """)
    write_deltalake("in", pa.table({"n": [2]}), mode="append")
    session.sql("CHASE INTO 'gold' OPTIONS (overwrite true)")
    assert read("gold/t") == [{"n": 1}, {"n": 2}]
    assert read("gold/t", version=0) == [{"n": 1}]
