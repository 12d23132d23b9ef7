//! Chases on a cluster. Those in this file read and write a test S3 server, and meet faults.

mod bodies;
mod conditions;
#[cfg(feature = "delta")]
mod delta;
mod own_scheduler;
mod rounds;
pub mod servers;
mod text_files;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::s3_server::{Fault, S3Server, SECRET, files_under, wait_until};
use crate::support::{Run, Sandbox};
use servers::{Process, Servers};

const SOURCES: &str = "
    COPY (SELECT 'e' || (value % 2500) AS email, 'n' || (value % 2500) AS name, value % 7 AS rank, 'c' || (value % 3) AS city FROM range(6000))
      TO 's3://lake/crm/' STORED AS PARQUET PARTITIONED BY (city);
    COPY (SELECT 'd' || (value / 3) AS device, CASE WHEN value % 97 > 0 THEN 'e' || (value / 2) END AS email FROM range(6000))
      TO 's3://lake/logins.csv' OPTIONS ('format.delimiter' ';')";

/// One link key, several link keys, a join, a table without keys, and a foreign key.
const DEFINITIONS: &str = "
    CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION 's3://lake/crm/';
    CREATE EXTERNAL TABLE logins STORED AS CSV LOCATION 's3://lake/logins.csv';
    CREATE TARGET TABLE customer (email VARCHAR PRIMARY KEY, name VARCHAR, id SURROGATE);
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
    CREATE TARGET TABLE city (name VARCHAR PRIMARY KEY, id SURROGATE);
    CREATE TARGET TABLE visit (device VARCHAR, city VARCHAR REFERENCES city (name));
    CREATE MAPPING fuse PRIORITY (rank) AS FOR EACH crm INSERT INTO customer (email, name) VALUES (email, name);
    CREATE MAPPING stitch AS FOR EACH logins EXISTS p
      INSERT INTO identity VALUES (device, p) INSERT INTO identity VALUES (email, p);
    CREATE MAPPING visits AS INSERT INTO visit SELECT device, city FROM crm JOIN logins USING (email);";

const CONFLICTING: &str = "CREATE MAPPING cities PRIORITY (rank) AS FOR EACH crm INSERT INTO customer (email, name) VALUES (email, city);";

struct Cluster {
    servers: Servers,
    s3: S3Server,
}

impl Cluster {
    fn start(executors: usize) -> Self {
        let s3 = S3Server::start();
        let servers = Servers::start(s3.sandbox(), executors);
        servers.sandbox.sql(SOURCES).success();
        Self { servers, s3 }
    }

    fn run(&self, script: &str) -> Run {
        self.servers.sandbox.run(&[
            "-q",
            "--cluster",
            &self.servers.address,
            "-c",
            DEFINITIONS,
            "-c",
            script,
        ])
    }

    fn run_locally(&self, script: &str) -> Run {
        self.servers
            .sandbox
            .run(&["-q", "-c", DEFINITIONS, "-c", script])
    }

    /// Starts an overwrite of `gold`, and returns once executors are writing its files.
    fn start_held_job(&self) -> Process {
        self.run_locally("CHASE INTO 's3://lake/gold/'").success();
        self.s3.inject(|request| {
            (request.starts_with("PUT") && request.contains("part-")).then_some(Fault::Hold)
        });
        let chase = "CHASE INTO 's3://lake/gold/' OPTIONS (overwrite true)";
        let client = self.servers.spawn(
            "client",
            &[
                "-q",
                "--cluster",
                &self.servers.address,
                "-c",
                DEFINITIONS,
                "-c",
                chase,
            ],
        );
        self.s3.wait_until_held();
        client
    }

    fn tables(&self, location: &str) -> String {
        self.servers
            .sandbox
            .sql(&format!(
                "ATTACH RESULT 's3://lake/{location}/'; {}",
                select_all()
            ))
            .success()
    }

    fn both_chased(&self) -> bool {
        ["executor0", "executor1"]
            .iter()
            .all(|name| self.servers.log(name).contains("chased"))
    }
}

fn select_all() -> String {
    ["customer", "identity", "city", "visit"]
        .map(|table| format!("SELECT * FROM {table} ORDER BY 1, 2;"))
        .concat()
}

#[test]
fn a_cluster_gives_the_local_result() {
    let cluster = Cluster::start(2);
    let chase = |location| format!("CHASE INTO 's3://lake/{location}/' OPTIONS (labels 'all')");
    let (local, remote) = (
        cluster.run_locally(&chase("local")),
        cluster.run(&chase("remote")),
    );
    assert_eq!(local.stderr, remote.stderr);
    assert_eq!(local.success(), remote.success());
    assert_eq!(cluster.tables("local"), cluster.tables("remote"));
    wait_until(|| cluster.both_chased());

    let resolve = format!(
        "{CONFLICTING} CHASE OPTIONS (on_conflict 'resolve'); {} SELECT * FROM _conflicts ORDER BY key, value, mapping",
        select_all()
    );
    assert_eq!(
        cluster.run_locally(&resolve).success(),
        cluster.run(&resolve).success()
    );

    let misfit = "CREATE TARGET TABLE n (n INT); CREATE MAPPING bad AS INSERT INTO n SELECT 'it''s \"' || min(city) FROM crm;";
    for (script, status) in [(CONFLICTING, 3), (misfit, 1)] {
        let script = format!("{script} CHASE INTO 's3://lake/failed/'");
        assert_eq!(
            cluster.run_locally(&script).failure(status),
            cluster.run(&script).failure(status)
        );
        assert_eq!(
            files_under(&cluster.s3.path("failed")),
            Vec::<String>::new()
        );
        cluster.servers.wait_until_tidy();
    }

    let plan = cluster
        .run("EXPLAIN CHASE; EXPLAIN ANALYZE CHASE")
        .success();
    for text in [
        "round 1: connecting ids",
        "The job of mapping visits",
        "shuffled_bytes=",
    ] {
        assert!(plan.contains(text), "{plan}");
    }
    let logs = ["scheduler", "executor0", "executor1"]
        .map(|name| cluster.servers.log(name))
        .concat();
    assert!(!(plan + &logs).contains(SECRET));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_sqllogictest_file_passes() {
    let servers = Servers::start(Sandbox::new(), 2);
    crate::slt::run_every_file(|| servers.session()).await;
}

#[test]
fn a_job_outlives_an_executor() {
    let mut cluster = Cluster::start(2);
    let mut client = cluster.start_held_job();
    let before = cluster.tables("gold");
    wait_until(|| cluster.both_chased());
    cluster.servers.executors.pop();
    cluster.s3.heal();
    cluster.s3.release();
    assert_eq!(
        client.status(),
        Some(0),
        "{}",
        cluster.servers.log("client")
    );
    assert_eq!(cluster.tables("gold"), before);
}

#[test]
fn losing_the_scheduler_leaves_the_earlier_result() {
    let mut cluster = Cluster::start(1);
    let mut client = cluster.start_held_job();
    let before = cluster.tables("gold");
    cluster.servers.scheduler = None;
    assert_eq!(client.status(), Some(1));
    assert!(
        cluster.servers.log("client").contains("lost the scheduler"),
        "{}",
        cluster.servers.log("client")
    );
    assert_eq!(cluster.tables("gold"), before);
}

#[test]
fn an_interrupt_cancels_the_job() {
    let cluster = Cluster::start(1);
    let mut client = cluster.start_held_job();
    kill(Pid::from_raw(client.0.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(client.status(), Some(130));
    // The uploads are still held, so the executor has room for this job only if that one has ended.
    cluster.run("CHASE").success();
    cluster.servers.wait_until_tidy();
}

#[test]
fn a_cluster_that_cannot_work_says_why() {
    let mut cluster = Cluster::start(0);
    assert!(cluster.run("CHASE").failure(1).contains("has no executors"));
    cluster.servers.scheduler = None;
    assert!(
        cluster
            .run("CHASE")
            .failure(1)
            .contains("cannot reach a scheduler")
    );
    cluster.servers.address = cluster
        .s3
        .endpoint()
        .trim_start_matches("http://")
        .to_owned();
    assert!(
        cluster
            .run("CHASE")
            .failure(1)
            .contains("cannot reach a scheduler")
    );
}

#[test]
fn a_cluster_keeps_the_ids_that_one_machine_keeps() {
    let cluster = Cluster::start(2);
    let first = "CHASE INTO 's3://lake/first/' OPTIONS (keep_ids true)";
    cluster.run(first).success();
    let second = |location| {
        format!(
            "CREATE OR REPLACE MAPPING stitch AS
               FOR EACH (SELECT *, 1 AS unused FROM logins WHERE email NOT LIKE '%7') EXISTS p
               INSERT INTO identity VALUES (device, p) INSERT INTO identity VALUES (email, p);
             CHASE INTO 's3://lake/{location}/' OPTIONS (ids_from 's3://lake/first/', id_format 'hex');
             SELECT * FROM _id_changes ORDER BY 3, 4, 5"
        )
    };
    let local = cluster.run_locally(&second("local")).success();
    assert!(local.contains("| split "), "{local}");
    assert_eq!(cluster.run(&second("remote")).success(), local);
    assert_eq!(cluster.tables("local"), cluster.tables("remote"));
}
