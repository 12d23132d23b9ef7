//! `SHOW SCRIPT` runs again, and neither it nor an error shows a secret.

use arrow::array::AsArray;
use datafusion_chase::ChaseSession;

use crate::s3_server::S3Server;
use crate::support::{batches, error, rows, session};

async fn script_of(session: &ChaseSession) -> String {
    let batches = batches(session, "SHOW SCRIPT").await.unwrap();
    let statements = batches
        .iter()
        .flat_map(|batch| batch.column(0).as_string::<i32>());
    statements.flatten().collect::<Vec<_>>().join("\n")
}

/// Checks that the script of `history` gives the same rows for `queries`, and returns it.
async fn replayed(history: &str, queries: &[&str]) -> String {
    let (first, second) = (session(), session());
    rows(&first, history).await;
    let script = script_of(&first).await;
    rows(&second, &script).await;
    for query in queries {
        let expected = rows(&first, query).await;
        assert!(!expected.is_empty());
        assert_eq!(rows(&second, query).await, expected, "{script}");
    }
    script
}

#[tokio::test]
async fn replaced_and_dropped_sources_stay_only_while_something_was_made_from_them() {
    let history = "
        CREATE TABLE gone (a INT); INSERT INTO gone VALUES (1); DROP TABLE gone;
        CREATE TABLE s AS SELECT 0 AS a;
        CREATE OR REPLACE TABLE s (a INT);
        CREATE TABLE IF NOT EXISTS s (other INT);
        INSERT INTO s VALUES (1), (2);
        CREATE VIEW old AS SELECT * FROM s -- still the second table
        ;
        DROP TABLE s;
        CREATE TABLE s AS SELECT 3 AS a;
        CREATE OR REPLACE TABLE s AS SELECT a + 1 AS a FROM s;
        CREATE SCHEMA raw; CREATE TABLE raw.s AS SELECT 5 AS a;";
    let script = replayed(
        history,
        &[
            "SELECT * FROM old",
            "SELECT * FROM s",
            "SELECT * FROM raw.s",
        ],
    )
    .await;
    for left_out in ["gone", "SELECT 0", "other"] {
        assert!(!script.contains(left_out), "{script}");
    }
}

#[tokio::test]
async fn tables_that_refer_to_each_other_run_again() {
    let history = "
        CREATE TABLE s AS SELECT 'sales' AS name;
        CREATE TARGET TABLE \"Dept\" (name VARCHAR PRIMARY KEY, boss SURROGATE);
        CREATE MAPPING m AS FOR EACH s EXISTS b INSERT INTO \"Dept\" VALUES (name, b);
        CREATE TARGET TABLE employee (id SURROGATE PRIMARY KEY, dept VARCHAR REFERENCES \"Dept\");
        CREATE OR REPLACE TARGET TABLE \"Dept\" (name VARCHAR PRIMARY KEY, boss SURROGATE REFERENCES employee);";
    replayed(
        history,
        &[
            "SHOW DEPENDENCIES",
            "SHOW MAPPINGS",
            "CHASE; SELECT * FROM employee",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_copy_of_a_result_is_left_out_with_a_warning() {
    let session = session();
    let history = "CREATE TARGET TABLE t (a INT); CHASE; CREATE TABLE copy AS SELECT * FROM t;
                   CREATE VIEW over_copy AS SELECT * FROM copy";
    rows(&session, history).await;
    session.take_warnings();
    assert_eq!(script_of(&session).await, "CREATE TARGET TABLE t (a INT);");
    let warnings = session.take_warnings();
    assert_eq!(warnings.len(), 2);
    assert!(warnings[0].contains("CREATE TABLE copy"), "{warnings:?}");
}

#[tokio::test]
async fn columns_that_are_named_like_secrets_are_kept() {
    let history = "
        CREATE TABLE s AS SELECT 'a' AS token, 'https://example.org:80/@b' AS password;
        CREATE VIEW v AS SELECT token, password FROM s WHERE token = 'a' AND password NOT LIKE '%token=%'";
    assert!(
        !replayed(history, &["SELECT * FROM v"])
            .await
            .contains("***")
    );
}

#[test]
fn secret_options_are_left_out() {
    let server = S3Server::start();
    server.put("s.csv", "a\n1\n");
    let setting = |name| {
        server
            .environment()
            .into_iter()
            .find(|(key, _)| *key == name)
            .unwrap()
            .1
    };
    let (key, secret) = (
        setting("AWS_ACCESS_KEY_ID"),
        setting("AWS_SECRET_ACCESS_KEY"),
    );
    let history = format!(
        "CREATE EXTERNAL TABLE s STORED AS CSV LOCATION 's3://lake/s.csv' OPTIONS (
           'format.null_regex' 'secret', 'aws.access_key_id' '{key}', aws.region 'us-east-1',
           aws.secret_access_key '{secret}' -- or 'aws.session_token' 'HUSH'
         );
         SHOW SCRIPT"
    );
    let script = server.sandbox().pipe(&["-q"], history).success();
    assert!(
        script.contains("OPTIONS ('format.null_regex' 'secret', aws.region 'us-east-1');"),
        "{script}"
    );
    assert_eq!(
        server
            .sandbox()
            .sql(&format!("{script} SELECT * FROM s"))
            .success(),
        "a\n1\n"
    );
}

#[tokio::test]
async fn no_single_slip_reveals_a_secret() {
    // Without LOCATION, no variant reaches a store.
    let statement = "CREATE EXTERNAL TABLE s OPTIONS (\n\
        'aws.region' 'x', aws.secret_access_key 'HUSH/1+HUSH',\n\
        'aws.access_key_id' 'HUSH2', 'aws.session_token' 'HUSH3' oops)";
    let session = session();
    for at in 0..statement.len() {
        let script = format!("{}{}", &statement[..at], &statement[at + 1..]);
        let message = error(&session, &script).await.to_string();
        assert!(!message.contains("HUSH"), "{script}\n{message}");
    }
}

#[tokio::test]
async fn errors_show_no_secret() {
    let create = "CREATE EXTERNAL TABLE s";
    for script in [
        format!("{create} OPTIONS ('aws.secret_access_key' 'HUSH')"),
        format!("{create} OPTION ('aws.secret_access_key' 'HUSH')"),
        format!("{create} OPTIONS (aws.access_key_id HUSH aws.region 'x')"),
        format!("{create} OPTIONS ('aws.session_token', 'HUSH')"),
        format!("{create} OPTIONS ('aws.session_token' = 'HUSH')"),
        format!("{create} OPTIONS ('aws.region' 'x' 'aws.session_token' 'HUSH' 'y')"),
        format!("{create} OPTIONS ('aws.session_token 'HUSH/HUSH+HUSH')"),
        format!("{create} OPTIONS ('aws.session_token' 'HUSH)"),
        format!("{create} OPTIONS ('aws.session_token' HUSH/HUSH)"),
        format!("{create} OPTIONS ('aws.region' 'x, 'aws.session_token' 'HUSH')"),
        format!("{create} OPTIONS (\"password\" \"HUSH\" 1)"),
        format!("{create} OPTIONS ('aws.session_token'\n 'HUSH' oops)"),
        format!("{create} oops -- OPTIONS ('aws.session_token' 'HUSH')"),
        format!("{create} LOCATON 's3://HUSH:HUSH/HUSH@lake/s'"),
        format!("{create} 'https://lake/s?X-Amz-Signature=HUSH&sig=HUSH'"),
        "SELECT oops; SET aws.secret_access_key = 'HUSH'".to_owned(),
        "SET s3.secret_access_key TO 'HUSH'".to_owned(),
        "CHASE OPTIONS ('aws.secret_access_key' 'HUSH')".to_owned(),
    ] {
        let message = error(&session(), &script).await.to_string();
        assert!(
            message.contains("***") && !message.contains("HUSH"),
            "{message}"
        );
    }
}
