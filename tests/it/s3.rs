//! Sources and results on S3: settings, listings, uploads and a server that fails.

use std::fs;

use crate::s3_server::{Fault, KEY_ID, S3Server, SECRET, files_under};
use crate::sources::assert_mentions;
use crate::support::{Sandbox, code_blocks, sql_blocks};

const SELECT: &str = "SELECT n FROM 's3://lake/a.csv'";

fn server() -> S3Server {
    let server = S3Server::start();
    server.put("a.csv", "n\n1\n");
    server
}

#[track_caller]
fn assert_no_secret(text: &str) {
    assert!(!text.contains(SECRET) && !text.contains(KEY_ID), "{text}");
}

/// A chase of `rows` values that do not compress into one table.
fn chase_noise(rows: usize) -> String {
    format!(
        "CREATE TARGET TABLE t (noise VARCHAR);
         CREATE MAPPING m AS INSERT INTO t SELECT repeat(md5(value::TEXT), 2048) FROM range({rows});
         CHASE INTO 's3://lake/out' OPTIONS (compression 'uncompressed');"
    )
}

#[test]
fn copy_and_select_round_trip() {
    let server = server();
    let run = server.sandbox().sql(&format!(
        "COPY (SELECT n, 'x y' k FROM ({SELECT})) TO 's3://lake/p/' STORED AS PARQUET PARTITIONED BY (k);
         SELECT * FROM 's3://lake/p' a, 's3://lake/p/*/*.parquet' b"
    ));
    assert!(run.success().ends_with("\n1,x y,1,x y\n"));
}

#[test]
fn a_listing_goes_past_its_first_page() {
    let server = server();
    for day in 0..1100 {
        server.put(&format!("many/day={day:04}/a.csv"), format!("n\n{day}\n"));
    }
    let run = server.sandbox().sql(
        "CREATE EXTERNAL TABLE t (n INT, day INT) STORED AS CSV PARTITIONED BY (day)
         LOCATION 's3://lake/many/';
         SELECT count(*) c, max(n) m FROM t WHERE day % 100 = 99",
    );
    assert_eq!(run.success(), "c,m\n11,1099\n");
    assert!(
        server
            .take_requests()
            .concat()
            .contains("continuation-token")
    );
}

#[test]
fn options_override_the_environment_and_stay_out_of_sight() {
    let server = server();
    let options = format!(
        "OPTIONS ('aws.access_key_id' '{KEY_ID}', 'aws.secret_access_key' '{SECRET}',
                  'aws.region' 'eu-west-1', 'aws.endpoint' '{}', 'aws.allow_http' 'true')",
        server.endpoint()
    );
    let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:1");
    let run = sandbox.sql(&format!(
        "EXPLAIN VERBOSE COPY (SELECT 2 n) TO 's3://lake/b.csv' {options};
         COPY (SELECT 2 n) TO 's3://lake/b.csv' {options};
         CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 's3://lake/*.csv' {options};
         SHOW CREATE TABLE t; EXPLAIN VERBOSE SELECT * FROM t; SELECT sum(n) s FROM t"
    ));
    assert_no_secret(&format!("{run:?}"));
    assert!(run.success().ends_with("s\n3\n"));
}

#[test]
fn a_profile_gives_keys_region_and_endpoint() {
    let server = server();
    let unset = [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_REGION",
        "AWS_ENDPOINT_URL",
    ];
    let sandbox = unset
        .iter()
        .fold(Sandbox::new(), |sandbox, name| sandbox.env(name, ""));
    let (folder, endpoint) = (sandbox.home().join(".aws"), server.endpoint());
    fs::create_dir(&folder).unwrap();
    let keys = format!("aws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n");
    fs::write(
        folder.join("credentials"),
        format!("[default]\n{keys}[minio]\n{keys}"),
    )
    .unwrap();
    let config = format!(
        "[default]\nregion = eu-west-1\nendpoint_url = {endpoint}\n\
         [profile minio]\nregion = eu-west-2\nservices = own\n\
         [services own]\ns3 =\n  endpoint_url = {endpoint}\n"
    );
    fs::write(folder.join("config"), config).unwrap();
    assert_eq!(sandbox.sql(SELECT).success(), "n\n1\n");
    let sandbox = sandbox.env("AWS_PROFILE", "minio");
    assert_eq!(sandbox.sql(SELECT).success(), "n\n1\n");
    let message = sandbox.env("AWS_PROFILE", "typo").sql(SELECT).failure(1);
    assert_mentions(&message, &["profile 'typo'", "AWS_PROFILE"]);
}

#[test]
fn a_wrong_setting_is_named_and_no_secret_shown() {
    let server = server();
    let with_password = server.endpoint().replace("//", &format!("//me:{SECRET}@"));
    for (name, value) in [
        ("AWS_ACCESS_KEY_ID", "someone-else"),
        ("AWS_ACCESS_KEY_ID", "line\nbreak"),
        ("AWS_SECRET_ACCESS_KEY", "not-the-secret"),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:1"),
        ("AWS_ENDPOINT_URL", &with_password),
        ("AWS_REGION", "eu west"),
        ("AWS_ALLOW_HTTP", "false"),
    ] {
        let sandbox = server
            .sandbox()
            .env("AWS_MAX_ATTEMPTS", "2")
            .env(name, value);
        let message = sandbox.sql(SELECT).failure(1);
        assert_mentions(&message, &[name]);
        assert_no_secret(&message.replace("not-the-secret", SECRET));
    }
    let keyless = server
        .sandbox()
        .env("AWS_ACCESS_KEY_ID", "")
        .env("AWS_SECRET_ACCESS_KEY", "");
    assert_mentions(
        &keyless.sql(SELECT).failure(1),
        &["none were found", "AWS_PROFILE"],
    );
    let sandbox = server.sandbox();
    let message = sandbox.sql("SELECT * FROM 's3://pond/a.csv'").failure(1);
    assert_mentions(&message, &["no bucket 'pond'"]);
    let message = sandbox.sql("SELECT * FROM 's3://lake/b.csv'").failure(1);
    assert_mentions(&message, &["no file or folder at 's3://lake/b.csv'"]);
    for (fault, words) in [
        (
            Fault::Refuse(400, "AuthorizationHeaderMalformed"),
            "AWS_REGION",
        ),
        (Fault::Refuse(301, "PermanentRedirect"), "AWS_REGION"),
        (Fault::Refuse(400, "ExpiredToken"), "AWS_SESSION_TOKEN"),
        (Fault::Refuse(403, "AccessDenied"), "permissions"),
    ] {
        server.inject(move |_| Some(fault));
        let message = sandbox.sql(SELECT).failure(1);
        assert_mentions(&message, &[words]);
        assert_no_secret(&message);
    }
}

#[test]
fn every_request_survives_a_503_and_a_dropped_connection() {
    let server = server();
    let script = format!(
        "CREATE TARGET TABLE t (n BIGINT); CREATE MAPPING m AS INSERT INTO t {SELECT};
         CHASE INTO 's3://lake/out' OPTIONS (overwrite true);
         SELECT n + 41 answer FROM t"
    );
    let slow_down = Fault::Refuse(503, "SlowDown");
    for fault in [slow_down, Fault::Drop, Fault::LoseAnswer, Fault::CutAnswer] {
        let mut seen = std::collections::HashSet::new();
        server.inject(move |request| seen.insert(request.to_owned()).then_some(fault));
        let output = server.sandbox().sql(&script).success();
        assert!(output.ends_with("answer\n42\n"), "{fault:?}: {output}");
        crate::publishing::assert_tidy(&server.path("out"), &[]);
    }
}

#[test]
fn a_large_file_goes_up_in_parts() {
    let server = server();
    let script = chase_noise(150) + "SELECT count(DISTINCT noise) n FROM t";
    let mut first = true;
    server.inject(move |request| {
        (request.contains("partNumber") && std::mem::take(&mut first)).then_some(Fault::Drop)
    });
    let run = server
        .sandbox()
        .pipe(&["-q", "--format", "csv", "--threads", "1"], script);
    assert!(run.success().ends_with("n\n150\n"));
    assert!(server.take_requests().concat().contains("partNumber=2"));
    assert_eq!(server.open_uploads(), 0);
}

#[test]
fn an_upload_whose_last_answer_is_lost_is_complete() {
    let server = server();
    let mut faults = [Fault::LoseAnswer].into_iter();
    server.inject(move |request| {
        let completes = request.starts_with("POST") && request.contains("uploadId");
        completes.then(|| faults.next().unwrap_or(Fault::Refuse(404, "NoSuchUpload")))
    });
    let chase = |script: String| {
        let arguments = ["-q", "--format", "csv", "--threads", "1"];
        server.sandbox().pipe(&arguments, script)
    };
    let run = chase(chase_noise(150) + "SELECT count(DISTINCT noise) n FROM t");
    assert!(run.success().ends_with("n\n150\n"));
    // The same answer to an upload that was never completed is an error.
    chase(chase_noise(150).replace("/out", "/other")).failure(1);
    assert_eq!(files_under(&server.path("other")), [""; 0]);
}

#[test]
fn a_failed_upload_is_aborted() {
    let server = server();
    server.inject(|request| {
        request
            .contains("partNumber")
            .then_some(Fault::Refuse(403, "AccessDenied"))
    });
    let run = server
        .sandbox()
        .pipe(&["-q", "--threads", "1"], chase_noise(150));
    assert_no_secret(&run.failure(1));
    let is_abort = |request: &String| request.starts_with("DELETE") && request.contains("uploadId");
    assert!(server.take_requests().iter().any(is_abort));
    assert_eq!(server.open_uploads(), 0);
    assert_eq!(files_under(&server.path("out")), [""; 0]);
}

#[test]
fn the_examples_of_the_manual_run() {
    let (server, page) = (server(), "docs/object-storage.md");
    let ours = |block: &str| {
        (block.replace("http://localhost:9000", server.endpoint()))
            .replace("my-key-id", KEY_ID)
            .replace("my-secret", SECRET)
    };
    let mut sandbox = Sandbox::new();
    for line in ours(&code_blocks(page, "sh")[0]).lines() {
        let (name, value) = line.trim_start_matches("export ").split_once('=').unwrap();
        sandbox = sandbox.env(name, value);
    }
    let [from_environment, attached, from_options] = &sql_blocks(page)[..] else {
        panic!("the page has other examples than this test expects");
    };
    for run in [
        sandbox.sql(from_environment),
        sandbox.sql(attached),
        Sandbox::new().sql(&ours(from_options)),
    ] {
        assert_mentions(&run.success(), &["ann@example.com,Ann"]);
    }
    assert_no_secret(&fs::read_to_string(server.path("gold/_manifest.json")).unwrap());
}
