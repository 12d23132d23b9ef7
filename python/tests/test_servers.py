"""S3 and PostgreSQL, on servers that the tests start on loopback."""

import glob
import os
import shutil
import subprocess
import tempfile
import urllib.request

import adbc_driver_postgresql.dbapi as postgresql
import pyarrow as pa
import pytest
from moto.server import ThreadedMotoServer
from support import CRM, MERGED, PEOPLE, code_blocks, rows

import dfchase


@pytest.fixture
def bucket(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{endpoint}/lake", method="PUT"))
    yield "s3://lake"
    # Buckets outlast a server.
    direct.open(urllib.request.Request(f"{endpoint}/moto-api/reset", method="POST"))
    server.stop()


@pytest.fixture
def database(monkeypatch):
    """A server that listens only on a socket in a folder of its own."""
    found = shutil.which("pg_ctl") or max(
        glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default=None
    )
    if found is None:
        pytest.skip("PostgreSQL is not installed")
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def pg_ctl(*arguments):
            command = [found, "--silent", "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        pg_ctl("init", "-o", "--auth=trust --username=test --no-sync")
        pg_ctl("start", "-l", f"{folder}/log", "-o", f"-h '' -k {folder}")
        url = f"postgresql:///postgres?user=test&host={folder}"
        monkeypatch.setenv("DATABASE_URL", url)
        yield url
        pg_ctl("stop", "--mode=immediate")


@pytest.mark.parametrize("stored_as", ["parquet", "delta"])
def test_s3_is_read_and_written(session, bucket, stored_as):
    session.register("frame", pa.table(CRM))
    script = f"""
        COPY frame TO $lake || '/crm/0.parquet';
        CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION $lake || '/crm/';
        {PEOPLE} CHASE INTO $lake || '/gold/' OPTIONS (format $format)"""
    session.sql(script, params={"lake": bucket, "format": stored_as})
    with dfchase.Session() as later:
        later.sql("ATTACH RESULT $lake || '/gold/'", params={"lake": bucket})
        assert (
            rows(later.sql("SELECT email, name, city FROM person ORDER BY 1")) == MERGED
        )
        with pytest.raises(dfchase.Error, match="absent"):
            later.sql("ATTACH RESULT 's3://absent/gold/'")


def test_the_manuals_postgresql_query_outlives_its_connection(session, database):
    with (
        postgresql.connect(database, autocommit=True) as connection,
        connection.cursor() as cursor,
    ):
        cursor.execute("""
            CREATE TABLE customers AS
            SELECT n % 500 || '@x' AS email, 'n' || n % 500 AS name, 1.50::numeric AS paid
            FROM generate_series(1, 2000) n""")
        cursor.execute("SELECT * FROM customers")
        session.register("crm", cursor.fetch_arrow())
    assert rows(session.sql("SELECT sum(paid::DECIMAL(5, 2)) FROM crm")) == [(3000,)]

    session.sql("""
        CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, name VARCHAR);
        CREATE MAPPING names AS INSERT INTO person SELECT email, name FROM crm""")
    example = dict(code_blocks("docs/python.md"))["python postgresql"]
    exec(example, {"session": session})
    assert session.table("crm").columns == ["email", "name"]
    assert len(session.sql("CHASE; SELECT * FROM person")) == 500
