"""Interrupts, threads, forks, panics and progress."""

import contextlib
import io
import itertools
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from jupyter_client.manager import run_kernel
from support import CRM, ENDLESS, MERGED, PEOPLE, chased_people, rows, run_python

import dfchase

NEVER_YIELDS = "SELECT levenshtein(repeat('a', 1000000), repeat('b', 1000000))"


class InterruptingTerminal(io.StringIO):
    """Presses Ctrl-C, from another thread, as soon as it is shown some text."""

    def __init__(self, text):
        super().__init__()
        self.press = threading.Thread(target=signal.raise_signal, args=[signal.SIGINT])
        self.text = text

    def isatty(self):
        return True

    def write(self, text):
        if self.text in text and self.press.ident is None:
            self.press.start()
        return super().write(text)


@contextlib.contextmanager
def interrupted_at(text):
    terminal = InterruptingTerminal(text)
    with contextlib.redirect_stderr(terminal), pytest.raises(KeyboardInterrupt):
        yield
    assert terminal.getvalue().endswith(" \r"), "the progress is erased"


def test_ctrl_c_cancels_a_chase_and_the_session_lives_on():
    with dfchase.Session(threads=1, memory_limit="64m") as session:
        with interrupted_at("reading, "):
            session.sql(ENDLESS + "CHASE INTO 'gold'; DROP MAPPING numbers")
        assert len(session.sql("SHOW MAPPINGS")) == 1
        session.sql(
            "CREATE OR REPLACE MAPPING numbers AS INSERT INTO endless VALUES (1)"
        )
        assert rows(session.sql("CHASE INTO 'gold'; SELECT * FROM endless")) == [(1,)]
    assert not Path("gold/_staging").exists()


def test_ctrl_c_ends_an_endless_stream(session):
    batch = pa.record_batch({"n": [1]})
    with interrupted_at("reading, "):
        batches = (batch for _ in itertools.count())
        session.register("t", pa.RecordBatchReader.from_batches(batch.schema, batches))
    assert rows(session.sql("SELECT 1")) == [(1,)]


def test_ctrl_c_returns_from_work_that_never_yields():
    output = run_python(f"""
        import dfchase, signal, threading
        session = dfchase.Session(threads=1)
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        try:
            session.sql("{NEVER_YIELDS}")
        except KeyboardInterrupt:
            print(session.sql("SELECT 6 * 7"))
    """)
    assert "42" in output


def test_ctrl_c_ends_the_command():
    script = f"SELECT 'ready' AS a; {ENDLESS} CHASE"
    command = ["dfchase", "-q", "-m", "64m", "--format=csv", "-c", script]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as shell:
        shell.stdout.readline()
        shell.send_signal(signal.SIGINT)
        assert (shell.communicate()[1], shell.returncode) == (b"interrupted\n", 130)


def test_work_runs_without_the_gil_and_lets_the_interpreter_end():
    output = run_python("""
        import dfchase, threading, time
        session = dfchase.Session(threads=1)
        query = "SELECT count(*) FROM range(1000000000000) WHERE value % 7 = 1"
        threading.Thread(target=session.sql, args=[query], daemon=True).start()
        time.sleep(0.5)
        print(dfchase.Session(threads=1).sql("SELECT 6 * 7"))
    """)
    assert "42" in output


def test_threads_that_share_a_session_each_get_their_own_scripts_rows(session):
    script = """CREATE OR REPLACE MAPPING m AS INSERT INTO t VALUES ($n);
                CHASE INTO 'gold' OPTIONS (overwrite true); SELECT * FROM t"""
    session.sql("CREATE TARGET TABLE t (n INT PRIMARY KEY)")
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda n: rows(session.sql(script, {"n": n})), range(12))
    assert list(results) == [[(n,)] for n in range(12)]


def test_sessions_run_side_by_side():
    def chase(_):
        session = dfchase.Session(threads=1)
        session.register("crm", pa.table(CRM))
        session.sql(PEOPLE)
        return chased_people(session)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(chase, range(8))) == [MERGED] * 8


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forked_process_needs_a_session_of_its_own():
    output = run_python("""
        import dfchase, os
        session = dfchase.Session()
        if os.fork() == 0:
            try:
                session.sql("SELECT 1")
            except dfchase.Error as error:
                print(error, dfchase.Session().sql("SELECT 6 * 7"))
        else:
            assert os.wait()[1] == 0
            print(session.sql("SELECT 6 * 8"))
    """)
    assert "after a fork" in output and "42" in output and "48" in output


def test_a_panic_is_an_exception(session):
    broken = pa.DictionaryArray.from_arrays([0, 5], ["only"], safe=False)
    session.register("t", pa.table({"c": broken}))
    with pytest.raises(dfchase.Error, match="a fault in dfchase"):
        session.sql("SELECT arrow_cast(c, 'Utf8') FROM t")
    assert rows(session.sql("SELECT 1")) == [(1,)]


def test_a_notebook_shows_progress_can_stop_a_chase_and_draws_tables():
    shown = []

    def stop_at_progress(message):
        data = message["content"].get("data", {})
        shown.extend(data.values())
        if message["msg_type"] == "update_display_data" and len(shown) == 2:
            kernel.parent.interrupt_kernel()

    with run_kernel() as kernel:

        def run(code):
            reply = kernel.execute_interactive(
                code, output_hook=stop_at_progress, stop_on_error=False, timeout=120
            )
            return reply["content"]

        run("import dfchase; session = dfchase.Session(1, '64m')")
        assert (
            run(f"session.sql({ENDLESS + 'CHASE'!r})")["ename"] == "KeyboardInterrupt"
        )
        assert shown[0].startswith(("reading", "running")) and shown[-1] == ""
        run("session.sql('SELECT 6 * 7')")
    assert any(">42</td>" in text for text in shown)
