//! Runs scripts through the library and through the binary, and reads the docs' examples.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_chase::{ChaseSession, Error, Result};
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_dfchase");

/// How a session divides its work. None of this may change a result.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    pub partitions: usize,
    pub batch_size: usize,
    /// In bytes.
    pub memory_limit: Option<usize>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            partitions: 2,
            batch_size: 8192,
            memory_limit: None,
        }
    }
}

impl Setup {
    pub fn session(self) -> ChaseSession {
        let mut config = SessionConfig::new()
            .with_information_schema(true)
            .with_target_partitions(self.partitions)
            .with_batch_size(self.batch_size);
        let mut runtime = RuntimeEnvBuilder::new();
        if let Some(limit) = self.memory_limit {
            runtime = runtime.with_memory_pool(Arc::new(FairSpillPool::new(limit)));
            config.options_mut().optimizer.prefer_hash_join = false;
        }
        let runtime = runtime.build_arc().unwrap();
        ChaseSession::new(SessionContext::new_with_config_rt(config, runtime))
    }
}

/// A session with the default [`Setup`].
pub fn session() -> ChaseSession {
    Setup::default().session()
}

/// Runs `script` and returns the last statement's batches.
pub async fn batches(session: &ChaseSession, script: &str) -> Result<Vec<RecordBatch>> {
    Ok(session.sql(script).await?.collect().await?)
}

/// Runs `script`, which must succeed, and returns the last statement's rows as [`sorted_rows`].
pub async fn rows(session: &ChaseSession, script: &str) -> Vec<String> {
    match batches(session, script).await {
        Ok(batches) => sorted_rows(&batches),
        Err(error) => panic!("{error}\n\nin the script:\n{script}"),
    }
}

/// Runs `script`, which must fail, and returns the error.
pub async fn error(session: &ChaseSession, script: &str) -> Error {
    match batches(session, script).await {
        Ok(_) => panic!("expected an error from:\n{script}"),
        Err(error) => error,
    }
}

/// Each row as `a|b|NULL`, with binary values in hex, sorted.
pub fn sorted_rows(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> = (batch.columns().iter())
            .map(|column| ArrayFormatter::try_new(column, &options).unwrap())
            .collect();
        rows.extend((0..batch.num_rows()).map(|row| {
            let cells: Vec<_> = columns.iter().map(|c| c.value(row).to_string()).collect();
            cells.join("|")
        }));
    }
    rows.sort();
    rows
}

/// A temporary folder that serves the binary as working directory, home and place for spill files.
pub struct Sandbox {
    folder: TempDir,
    environment: Vec<(String, String)>,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        for name in ["work", "home", "tmp"] {
            fs::create_dir(folder.path().join(name)).unwrap();
        }
        Self {
            folder,
            environment: Vec::new(),
        }
    }

    /// Sets a variable for every later run, overriding the defaults of [`Self::command`].
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// `relative` inside the working directory.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join("work").join(relative)
    }

    pub fn home(&self) -> PathBuf {
        self.folder.path().join("home")
    }

    /// The binary's `TMPDIR`.
    pub fn tmp(&self) -> PathBuf {
        self.folder.path().join("tmp")
    }

    /// Writes a file inside the working directory, and the folders above it.
    pub fn write(&self, relative: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Copies the repository's `data/` and `sql/`, so that examples run as they do in a clone.
    pub fn with_examples(self) -> Self {
        for name in ["data", "sql"] {
            copy_folder(&repository().join(name), &self.path(name));
        }
        self
    }

    /// The binary, in a clean environment whose S3 settings can only reach loopback.
    pub fn command(&self) -> Command {
        self.program(BINARY)
    }

    /// Runs `script` in `sh`, with the binary on the `PATH`, up to the first command that fails.
    pub fn shell(&self, script: &str) -> Run {
        let folder = Path::new(BINARY).parent().unwrap();
        let path = format!("{}:/usr/bin:/bin", folder.display());
        let mut shell = self.program("sh");
        shell.env("PATH", path).args(["-ec", script]);
        shell.output().unwrap().into()
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("HOME", self.home())
            .env("TMPDIR", self.tmp())
            .env("AWS_ACCESS_KEY_ID", "test-key")
            .env("AWS_SECRET_ACCESS_KEY", "test-secret")
            .env("AWS_REGION", "us-east-1")
            .env("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
            .env("AWS_ALLOW_HTTP", "true")
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .envs(self.environment.iter().cloned());
        command
    }

    /// Runs the binary with `arguments` and nothing on standard input.
    pub fn run(&self, arguments: &[&str]) -> Run {
        self.command().args(arguments).output().unwrap().into()
    }

    /// Runs the binary with `input` piped to it.
    pub fn pipe(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
        let mut child = (self.command().args(arguments))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // The binary may end without reading, which its status then shows.
        stdin.write_all(input.as_ref()).ok();
        drop(stdin);
        child.wait_with_output().unwrap().into()
    }

    /// Runs `script` quietly, with results as CSV.
    pub fn sql(&self, script: &str) -> Run {
        self.pipe(&["-q", "--format", "csv"], script)
    }
}

/// What a run of the binary left.
#[derive(Debug)]
pub struct Run {
    /// `None` if a signal killed the process.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        Self {
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Run {
    /// Checks that the run succeeded, and returns its standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.stdout
    }

    /// Checks that the run ended with `status`, and returns its standard error.
    #[track_caller]
    pub fn failure(self, status: i32) -> String {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The folder of benchmark scenarios, for tests marked `#[ignore = "needs DFCHASE_SHARED"]`.
pub fn shared() -> PathBuf {
    let folder = std::env::var_os("DFCHASE_SHARED").expect("DFCHASE_SHARED is not set");
    folder.into()
}

/// The ` ```sql ` blocks of a page such as `docs/repl.md`, in order.
pub fn sql_blocks(page: &str) -> Vec<String> {
    code_blocks(page, "sql")
}

/// The fenced blocks of `page` that are marked with exactly `language`; there must be some.
pub fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(repository().join(page)).unwrap();
    let mut lines = text.lines();
    let mut blocks = Vec::new();
    while let Some(line) = lines.next() {
        if let Some(marker) = line.strip_prefix("```") {
            let block: Vec<_> = lines.by_ref().take_while(|line| *line != "```").collect();
            if marker == language {
                blocks.push(block.join("\n") + "\n");
            }
        }
    }
    assert!(!blocks.is_empty(), "{page} has no {language} block");
    blocks
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap() {
        let entry = entry.unwrap();
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}
