//! Executors read CSV and JSON with the same options, warnings and errors as the client.

use super::servers::Servers;
use crate::sources::assert_mentions;
use crate::support::Sandbox;

const SCRIPT: &str = "
    COPY (SELECT 'zipped' AS k) TO 'zipped.json.bz2' STORED AS JSON OPTIONS (compression bzip2);
    CREATE EXTERNAL TABLE late STORED AS JSON LOCATION 'late.json'
      OPTIONS (schema_infer_max_rec 1, encoding 'latin1');
    CREATE EXTERNAL TABLE titled STORED AS CSV LOCATION 'titled.csv' OPTIONS (quote '');
    CREATE TARGET TABLE t (k VARCHAR);
    CREATE MAPPING a AS INSERT INTO t SELECT k FROM 'zipped.json.bz2';
    CREATE MAPPING b AS INSERT INTO t SELECT k FROM late;
    CREATE MAPPING c AS INSERT INTO t SELECT k FROM titled;
    CHASE; SELECT * FROM t ORDER BY k";

#[test]
fn rows_warnings_and_errors_are_those_of_a_local_run() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "late.json",
        b"[{\"k\": 18446744073709551615},\n{\"k\": \"\xe9\", \"new\": 1}]",
    );
    sandbox.write("titled.csv", "Parts\nk;code\n\"x;1.10\n");
    let servers = Servers::start(sandbox, 1);
    let run = |place: &[&str], script: &str| {
        let arguments = [place, &["-q", "--format", "csv", "-c", script]].concat();
        servers.sandbox.run(&arguments)
    };
    let respelled = SCRIPT.replace("k FROM titled", "code FROM titled");
    for place in [&[][..], &["--cluster", &servers.address]] {
        let chased = run(place, SCRIPT);
        assert_mentions(
            &chased.stderr,
            &["line 2: the key \"new\"", "'Parts' as a title"],
        );
        assert_eq!(
            chased.stderr.matches("warning:").count(),
            2,
            "{}",
            chased.stderr
        );
        assert!(
            chased
                .success()
                .ends_with("k\n\"\"\"x\"\n18446744073709551615\nzipped\né\n")
        );
        assert_mentions(
            &run(place, &respelled).failure(1),
            &["line 3", "'1.10' for '1.1'"],
        );
    }
}
