"""Frames and streams in, results out."""

import datetime
import decimal
import gc
import pickle
import sqlite3

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import CRM, MERGED, PEOPLE, chased_people, rows, run_python

import dfchase

FRAMES = {
    "pyarrow table": lambda: pa.table(CRM),
    "pyarrow batch": lambda: pa.record_batch(CRM),
    "pyarrow slice": lambda: pa.table({k: ["no", *v] for k, v in CRM.items()}).slice(1),
    "one-shot reader": lambda: pa.table(CRM).to_reader(max_chunksize=1),
    "pandas": lambda: pd.DataFrame(CRM),
    "pandas objects": lambda: pd.DataFrame(CRM, dtype=object),
    "pandas categories": lambda: pd.DataFrame(CRM, dtype="category"),
    "pandas index": lambda: pd.DataFrame(CRM).set_index("email"),
    "polars": lambda: pl.DataFrame(CRM),
    "polars categories": lambda: pl.DataFrame(CRM).cast(pl.Categorical),
    "polars null column": lambda: pl.DataFrame(CRM).with_columns(
        nothing=None, nested=[None]
    ),
    "duckdb": lambda: duckdb.connect().from_arrow(pa.table(CRM)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_serves_several_mappings_and_chases(session, kind):
    session.register("crm", FRAMES[kind]())
    gc.collect()
    session.sql(PEOPLE)
    assert chased_people(session) == MERGED
    assert chased_people(session) == MERGED
    session.sql("VERIFY")
    assert (
        len(session.table("crm").to_pandas())
        == len(session.table("crm").to_polars())
        == 3
    )


def test_registering_again_replaces_the_rows_but_no_earlier_result(session):
    session.register("crm", pa.table(CRM))
    session.sql(PEOPLE + "CHASE INTO 'gold'")
    earlier = session.table("person")
    session.register("crm", pa.table(CRM).slice(0, 0))
    with pytest.warns(dfchase.ChaseWarning):
        session.sql("CHASE INTO 'gold' OPTIONS (overwrite true)")
    assert len(session.table("person")) == 0
    session.close()
    assert len(earlier.to_arrow()) == 2


def test_buffers_are_shared_both_ways(session):
    table = pa.table({"n": range(100), "text": [f"row {n}" for n in range(100)]})
    session.register("t", table)
    back = session.table("t").to_arrow()
    for name in table.column_names:
        address = table[name].chunk(0).buffers()[-1].address
        assert back[name].chunk(0).buffers()[-1].address == address


def test_a_stream_larger_than_the_memory_limit_spills():
    before = pa.total_allocated_bytes()
    batches = (
        pa.record_batch({"n": range(n, n + 10_000)}) for n in range(0, 10**6, 10_000)
    )
    stream = pa.RecordBatchReader.from_batches(pa.schema({"n": pa.int64()}), batches)
    with dfchase.Session(threads=2, memory_limit="4m") as session:
        session.register("t", stream)
        assert pa.total_allocated_bytes() - before < 2 * 2**20
        for _ in range(2):
            assert rows(session.sql("SELECT sum(n) FROM t")) == [(sum(range(10**6)),)]


def test_a_stream_is_read_on_the_callers_thread(session):
    cursor = sqlite3.connect(":memory:").execute("VALUES (1), (2)")
    batches = (pa.record_batch({"n": row}) for row in cursor)
    session.register(
        "t", pa.RecordBatchReader.from_batches(pa.schema({"n": pa.int64()}), batches)
    )
    assert rows(session.table("t")) == [(1,), (2,)]


def test_types_survive_a_chase(session):
    values = {
        "k": ("BIGINT PRIMARY KEY", 2**62 + 1),
        "price": ("DECIMAL(9, 2)", decimal.Decimal("19.90")),
        "day": ("DATE", datetime.date(2026, 1, 31)),
        "seen": (
            "TIMESTAMP(6) WITH TIME ZONE",
            datetime.datetime(2026, 1, 31, 9, tzinfo=datetime.timezone.utc),
        ),
        "flag": ("BOOLEAN", True),
        "raw": ("BYTEA", b"\0\xff"),
    }
    columns = ", ".join(f"{name} {declared}" for name, (declared, _) in values.items())
    row = {name: value for name, (_, value) in values.items()}
    session.sql(f"CREATE TARGET TABLE t ({columns})")
    for frame in (
        pa.Table.from_pylist([row]),
        pl.DataFrame([row]),
        pd.DataFrame([row]),
    ):
        session.register("s", frame)
        result = session.sql(
            "CREATE OR REPLACE MAPPING m AS INSERT INTO t SELECT * FROM s; CHASE; SELECT * FROM t"
        )
        assert result.to_arrow().to_pylist() == result.to_polars().to_dicts() == [row]


def test_pyarrow_can_sort_a_results_text(session):
    session.register("t", pl.DataFrame({"text": ["b", "a"]}))
    assert session.table("t").to_arrow().sort_by("text")[0].to_pylist() == ["a", "b"]


def test_pandas_loses_no_digit_of_an_integer_beside_a_null(session):
    frame = session.sql("VALUES (9007199254740993, 1), (NULL, 2)").to_pandas()
    assert frame.iloc[0, 0] == 9007199254740993
    assert [str(dtype) for dtype in frame.dtypes] == ["Int64", "int64"]


def test_a_result_is_a_frame_for_other_sessions_and_processes(session):
    result = session.sql("SELECT 'a' AS t, [1, 2] AS list")
    other = dfchase.Session(threads=1)
    other.register('My "Table"', pickle.loads(pickle.dumps(result)))
    assert rows(other.table('My "Table"')) == [("a", [1, 2])]


def test_a_refused_name_leaves_the_stream_unread(session):
    session.sql("CREATE TARGET TABLE person (a INT)")
    stream = pa.table(CRM).to_reader()
    with pytest.raises(dfchase.Error, match="already exists as a target table"):
        session.register("person", stream)
    session.register("crm", stream)
    assert len(session.table("crm")) == 3


def test_a_stream_that_fails_leaves_the_earlier_table(session):
    def batches():
        yield pa.record_batch(CRM)
        raise ValueError("the line dropped")

    session.register("crm", pa.table(CRM).slice(2))
    stream = pa.RecordBatchReader.from_batches(pa.table(CRM).schema, batches())
    with pytest.raises(dfchase.Error, match="cannot register crm.*the line dropped"):
        session.register("crm", stream)
    assert len(session.table("crm")) == 1


def test_what_is_no_table_is_refused(session):
    with pytest.raises(TypeError, match="cannot register a dict"):
        session.register("t", CRM)
    with pytest.raises(dfchase.Error, match="two columns are named a"):
        session.register("t", pa.table([[1], [2]], names=["a", "a"]))
    with pytest.raises(dfchase.Error, match="not a table"):
        session.register("t", pl.Series([1]))


def test_no_other_package_is_needed():
    output = run_python("""
        import sys
        sys.modules.update(pyarrow=None, pandas=None, numpy=None, typing_extensions=None)
        import dfchase
        result = dfchase.Session().sql("SELECT 6 * 7 AS n")
        print(result, result._repr_html_())
        try:
            result.to_arrow()
        except ImportError as error:
            print(error)
    """)
    assert (
        "| 42 |" in output and ">42</td>" in output and "pip install pyarrow" in output
    )
