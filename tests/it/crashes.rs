//! Publishing is all or nothing: under failing stores, `kill -9` and racing runs.

use std::fmt;
use std::path::Path as DiskPath;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use crate::publishing::{OVERWRITE, assert_tidy, scenario};
use crate::s3_server::{Fault, S3Server, files_under, wait_until};
use crate::sources::assert_mentions;
use crate::support::{Run, Sandbox, batches, rows, session};

pub const S3: &str = "s3://lake/out";

pub fn chase(n: usize, location: &str, options: &str) -> String {
    format!("{} CHASE INTO '{location}' {options};", scenario(n))
}

/// The number in the result at `folder`, which both its tables must hold.
pub async fn published(folder: &DiskPath) -> usize {
    let script = format!(
        "ATTACH RESULT '{}'; SELECT * FROM a NATURAL JOIN b",
        folder.display()
    );
    rows(&session(), &script).await.concat().parse().unwrap()
}

pub fn start(sandbox: &Sandbox, script: &str) -> Child {
    let mut command = sandbox.command();
    command.args(["-q", "-c", script]).stdout(Stdio::null());
    command.stderr(Stdio::piped()).spawn().unwrap()
}

pub fn kill(mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Failure {
    Once,
    /// The call takes effect and still reports an error.
    AfterEffect,
    /// No later call works either, as in a crash.
    ForGood,
}

/// The local file system, whose call number `at` fails.
#[derive(Debug, Clone)]
pub struct Failing {
    pub disk: LocalFileSystem,
    pub calls: Arc<AtomicUsize>,
    pub at: usize,
    pub failure: Failure,
}

impl Failing {
    async fn call<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let number = self.calls.fetch_add(1, SeqCst);
        if number < self.at || number > self.at && self.failure != Failure::ForGood {
            return call.await;
        }
        if self.failure == Failure::AfterEffect {
            call.await?;
        }
        Err(object_store::Error::Generic {
            store: "test",
            source: "injected".into(),
        })
    }
}

impl fmt::Display for Failing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Failing")
    }
}

#[async_trait]
impl ObjectStore for Failing {
    async fn put_opts(&self, path: &Path, bytes: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.call(self.disk.put_opts(path, bytes, how)).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.call(self.disk.put_multipart_opts(path, how)).await
    }

    async fn get_opts(&self, path: &Path, how: GetOptions) -> Result<GetResult> {
        self.call(self.disk.get_opts(path, how)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path| {
            let store = store.clone();
            async move { store.call(store.disk.delete(&path)).await.map(|()| path) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, files) = (self.clone(), self.disk.list(prefix));
        stream::once(async move { store.call(async { Ok(files) }).await })
            .try_flatten()
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.call(self.disk.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        self.call(self.disk.copy_opts(from, to, how)).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, how: RenameOptions) -> Result<()> {
        self.call(self.disk.rename_opts(from, to, how)).await
    }
}

#[tokio::test]
async fn a_failure_at_any_local_call_leaves_one_whole_result() {
    let failures = [Failure::Once, Failure::AfterEffect, Failure::ForGood];
    let cases = failures.map(|failure| (failure, false)).into_iter();
    for (failure, first_run) in cases.chain([(Failure::ForGood, true)]) {
        for at in 0.. {
            let sandbox = Sandbox::new();
            let (out, case) = (sandbox.path("out"), format!("{failure:?} at {at}"));
            let location = out.to_str().unwrap();
            if !first_run {
                rows(&session(), &chase(1, location, "")).await;
            }
            let (calls, failing) = (Arc::new(AtomicUsize::new(0)), session());
            let disk = LocalFileSystem::new();
            let store = Arc::new(Failing {
                disk,
                calls: Arc::clone(&calls),
                at,
                failure,
            });
            failing
                .context()
                .register_object_store(&"file://".parse().unwrap(), store);
            let outcome = batches(&failing, &chase(2, location, OVERWRITE)).await;
            let has_result = out.join("_manifest.json").exists();
            match outcome {
                Ok(_) => assert_eq!(published(&out).await, 2, "{case}"),
                Err(_) if first_run => assert!(!has_result, "{case}"),
                Err(_) => assert_eq!(published(&out).await, 1, "{case}"),
            }
            let options = if has_result { OVERWRITE } else { "" };
            rows(&session(), &chase(3, location, options)).await;
            assert_tidy(&out, &[]);
            if calls.load(SeqCst) <= at {
                assert!(at > 6, "only {at} calls were seen");
                break;
            }
        }
    }
}

/// Every request from number `at` on is refused, so the run cannot clean up either.
#[tokio::test]
async fn a_failure_at_any_s3_request_leaves_one_whole_result() {
    let server = S3Server::start();
    let (sandbox, out) = (server.sandbox(), server.path("out"));
    sandbox.sql(&chase(1, S3, "")).success();
    for at in 0.. {
        server.take_requests();
        let mut numbers = 0..;
        server.inject(move |_| {
            (numbers.next() >= Some(at)).then_some(Fault::Refuse(400, "Injected"))
        });
        let succeeded = sandbox.sql(&chase(2, S3, OVERWRITE)).status == Some(0);
        let requests = server.take_requests().len();
        assert_eq!(
            published(&out).await,
            if succeeded { 2 } else { 1 },
            "at {at}"
        );
        server.heal();
        sandbox.sql(&chase(1, S3, OVERWRITE)).success();
        assert_tidy(&out, &[]);
        if requests <= at {
            assert!(at > 10, "only {at} requests were seen");
            break;
        }
    }
}

/// Starts a run, and returns when it is about to write the manifest.
pub fn start_held(server: &S3Server, sandbox: &Sandbox, script: &str) -> Child {
    server.inject(|request| (request == "PUT /lake/out/_manifest.json").then_some(Fault::Hold));
    let child = start(sandbox, script);
    server.wait_until_held();
    server.heal();
    child
}

#[tokio::test]
async fn a_killed_first_run_does_not_block_the_next_on_s3() {
    let server = S3Server::start();
    let (sandbox, out) = (server.sandbox(), server.path("out"));
    kill(start_held(&server, &sandbox, &chase(1, S3, "")));
    assert!(files_under(&out).iter().any(|name| name.starts_with("a/")));
    sandbox.sql(&chase(2, S3, "")).success();
    assert_eq!(published(&out).await, 2);
    assert_tidy(&out, &[]);
}

#[tokio::test]
async fn of_two_runs_on_s3_the_first_to_publish_wins() {
    let server = S3Server::start();
    let (sandbox, out) = (server.sandbox(), server.path("out"));
    for (winner, options) in [(1, ""), (2, OVERWRITE)] {
        let slow = start_held(&server, &sandbox, &chase(9, S3, options));
        sandbox.sql(&chase(winner, S3, options)).success();
        server.release();
        let message = Run::from(slow.wait_with_output().unwrap()).failure(1);
        assert_mentions(&message, &["another run published a result"]);
        assert_eq!(published(&out).await, winner);
        assert_tidy(&out, &[]);
    }
}

#[tokio::test]
async fn a_local_run_keeps_others_out_until_it_is_killed() {
    let server = S3Server::start();
    server.put("a.csv", "7\n");
    server.inject(|request| (request == "GET /lake/a.csv").then_some(Fault::Hold));
    let sandbox = server.sandbox();
    let stalled = start(
        &sandbox,
        "CREATE EXTERNAL TABLE s (n INT) STORED AS CSV LOCATION 's3://lake/a.csv';
         CREATE TARGET TABLE a (n INT); CREATE MAPPING m AS INSERT INTO a SELECT n FROM s;
         CHASE INTO 'out'",
    );
    server.wait_until_held();
    let message = sandbox.sql(&chase(1, "out", OVERWRITE)).failure(1);
    assert_mentions(&message, &["another run is writing to 'out'"]);
    kill(stalled);
    sandbox.sql(&chase(2, "out", "")).success();
    assert_eq!(published(&sandbox.path("out")).await, 2);
    assert_tidy(&sandbox.path("out"), &[]);
    assert!(!sandbox.path("out/_staging").exists());
}

#[tokio::test]
async fn a_kill_while_files_are_moved_leaves_one_whole_result() {
    let sandbox = Sandbox::new();
    let out = sandbox.path("out");
    let more = String::from_iter((0..40).map(|n| format!("CREATE TARGET TABLE t{n} (n INT);")));
    for moved in ["t0", "t39"] {
        sandbox.sql(&chase(1, "out", OVERWRITE)).success();
        assert_tidy(&out, &[]);
        let child = start(&sandbox, &(more.clone() + &chase(2, "out", OVERWRITE)));
        wait_until(|| out.join(moved).exists());
        kill(child);
        assert!([1, 2].contains(&published(&out).await));
    }
    sandbox.sql(&chase(3, "out", OVERWRITE)).success();
    assert_tidy(&out, &[]);
}
