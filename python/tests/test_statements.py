"""Parameters, errors, warnings, and how results look."""

import datetime
import pickle
import subprocess
from pathlib import Path

import pyarrow as pa
import pytest
from support import CRM, PEOPLE, rows

import dfchase


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("'; DROP TABLE t; -- \\", "'; DROP TABLE t; -- \\"),
        (7, "7"),
        (True, "true"),
        (datetime.date(2026, 1, 31), "2026-01-31"),
        (Path("gold"), "gold"),
    ],
)
def test_a_parameter_is_text(session, value, text):
    assert rows(session.sql("SELECT $v", params={"v": value})) == [(text,)]


def test_parameters_last_for_one_call(session):
    session.sql("CREATE VIEW v AS SELECT $day AS day", params={"day": "1"})
    assert rows(session.table("v")) == [("1",)]
    with pytest.raises(dfchase.Error, match=r"\$day has no value"):
        session.sql("SELECT $day")
    with pytest.raises(TypeError, match="day is a NoneType"):
        session.sql("SELECT $day", params={"day": None})


def test_an_error_has_its_parts_and_keeps_earlier_statements(session):
    with pytest.raises(dfchase.Error) as raised:
        session.sql("CREATE TABLE t (name INT);\nSELECT nmae FROM t")
    error = pickle.loads(pickle.dumps(raised.value))
    assert type(error) is dfchase.Error
    assert (error.line, error.column, error.hint) == (2, 8, "did you mean name?")
    assert error.pointer.endswith("SELECT nmae FROM t\n  |        ^^^^")
    assert str(error) == f"{error.message}\n{error.pointer}\nhint: did you mean name?"
    assert session.table("t").columns == ["name"]


def test_an_error_in_the_rows_is_raised_by_the_call(session):
    with pytest.raises(dfchase.Error, match="Divide by zero"):
        session.sql("SELECT 1 / value FROM range(3)")


def test_no_solution_has_every_conflict(session):
    session.sql("""
        CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v BIGINT);
        CREATE MAPPING m AS INSERT INTO t SELECT value / 2, value FROM range(100)
    """)
    with pytest.raises(dfchase.NoSolution) as raised:
        session.sql("CHASE INTO 'gold'")
    conflicts = pickle.loads(pickle.dumps(raised.value)).conflicts
    assert not Path("gold/_manifest.json").exists()
    resolved = session.sql(
        "CHASE OPTIONS (on_conflict 'resolve'); SELECT * FROM _conflicts"
    )
    assert conflicts.columns == resolved.columns
    assert len(conflicts) == 100 and sorted(rows(conflicts)) == sorted(rows(resolved))


def test_a_denial_leaves_no_solution_too(session):
    with pytest.raises(dfchase.NoSolution, match="never") as raised:
        session.sql("""
            CREATE TARGET TABLE t (k INT);
            CREATE MAPPING m AS -> t(1);
            CREATE DEPENDENCY never AS t(?k) -> FALSE;
            CHASE""")
    assert len(raised.value.conflicts) == 0 and "kept" in raised.value.conflicts.columns


def test_a_gate_is_an_error_and_no_warning(session):
    with pytest.raises(dfchase.Error, match="null_key"):
        session.sql("""
            CREATE TARGET TABLE t (k INT PRIMARY KEY);
            CREATE MAPPING m AS INSERT INTO t VALUES (NULL);
            CHASE OPTIONS (fail_on 'all')""")


def test_a_warning_points_at_the_caller(session):
    session.sql("""
        CREATE TARGET TABLE t (k INT PRIMARY KEY);
        CREATE MAPPING m AS INSERT INTO t VALUES (NULL)
    """)
    with pytest.warns(dfchase.ChaseWarning, match="an unknown key") as caught:
        session.sql("CHASE")
    assert [(it.filename, it.message.kind) for it in caught] == [(__file__, "null_key")]


def test_a_statement_that_fails_gives_its_warnings_too(session):
    with (
        pytest.warns(dfchase.ChaseWarning, match="as it is written"),
        pytest.raises(dfchase.Error),
    ):
        session.sql("ATTACH RESULT 'gold/{{ ds }}'")


@pytest.mark.parametrize(
    "arguments", [{"threads": 0}, {"threads": -1}, {"memory_limit": "lots"}]
)
def test_bad_resources_are_refused(arguments):
    with pytest.raises(dfchase.Error, match="threads|memory limit"):
        dfchase.Session(**arguments)


def test_a_closed_session_says_so(session):
    session.close()
    with pytest.raises(dfchase.Error, match="closed"):
        session.sql("SELECT 1")


def test_a_result_shows_readable_ids_and_escaped_text(session):
    session.register("crm", pa.table(CRM))
    session.sql(PEOPLE + "CHASE")
    result = session.sql(
        "SELECT id, '<b>' AS \"<i>\", city FROM person WHERE name = 'Bo'"
    )
    html, identifier = result._repr_html_(), rows(result)[0][0].hex()
    assert identifier in html and identifier in repr(result)
    assert "&lt;b&gt;" in html and "&lt;i&gt;" in html and ">NULL</i>" in html


def test_tables_are_cut_but_scripts_and_plans_are_not(session):
    long = session.sql("SELECT * FROM range(1000)")
    for shown in (repr(long), long._repr_html_()):
        assert "the first 40 of 1,000 rows" in shown and "999" not in shown
    statements = [f"CREATE TARGET TABLE t{n} (a INT);" for n in range(50)]
    assert repr(session.sql("\n".join(statements))) == "OK"
    assert str(session.sql("SHOW SCRIPT")).splitlines() == statements
    assert "physical_plan:\n" in str(session.sql("EXPLAIN CHASE"))


def test_the_package_installs_the_command():
    def run(*arguments):
        return subprocess.run(
            ["dfchase", *arguments], capture_output=True, text=True, check=False
        )

    assert (
        run("-q", "--format=csv", "--param", "a=b", "-c", "SELECT $a AS a").stdout
        == "a\nb\n"
    )
    assert run("--version").stdout == f"dfchase {dfchase.__version__}\n"
    assert run("--nonsense").returncode == 2
    conflict = """CREATE TARGET TABLE t (k INT PRIMARY KEY, v INT);
                  CREATE MAPPING m AS INSERT INTO t VALUES (1, 1), (1, 2); CHASE"""
    assert run("-c", conflict).returncode == 3
