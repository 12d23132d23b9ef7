//! A scheduler and executors as separate processes on loopback.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use datafusion_chase::{ChaseSession, on_cluster};

use crate::s3_server::{files_under, wait_until};
use crate::support::{Sandbox, session};

pub struct Process(pub Child);

impl Process {
    /// The exit status, or a panic if a hung cluster never gives one.
    pub fn status(&mut self) -> Option<i32> {
        let start = Instant::now();
        loop {
            if let Some(status) = self.0.try_wait().unwrap() {
                return status.code();
            }
            assert!(
                start.elapsed() < Duration::from_secs(300),
                "the client hangs"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct Servers {
    pub executors: Vec<Process>,
    pub scheduler: Option<Process>,
    pub address: String,
    pub sandbox: Sandbox,
}

impl Servers {
    pub fn start(sandbox: Sandbox, executors: usize) -> Self {
        let mut servers = Self::around(sandbox, String::new());
        servers.scheduler =
            Some(servers.spawn("scheduler", &["scheduler", "--bind", "127.0.0.1:0"]));
        wait_until(|| servers.log("scheduler").ends_with('\n'));
        servers.address = servers
            .log("scheduler")
            .split_whitespace()
            .last()
            .unwrap()
            .to_owned();
        (0..executors).for_each(|_| servers.add_executor());
        servers
    }

    /// For a scheduler that the test runs itself.
    pub fn around(sandbox: Sandbox, address: String) -> Self {
        Self {
            executors: Vec::new(),
            scheduler: None,
            address,
            sandbox,
        }
    }

    pub fn add_executor(&mut self) {
        let name = format!("executor{}", self.executors.len());
        let arguments = ["executor", "--scheduler", &self.address, "--threads", "2"];
        self.executors.push(self.spawn(&name, &arguments));
        wait_until(|| !self.log(&name).is_empty());
    }

    pub fn spawn(&self, name: &str, arguments: &[&str]) -> Process {
        let log = File::create(self.sandbox.path(&format!("{name}.log"))).unwrap();
        let mut command = self.sandbox.command();
        command
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        Process(command.stderr(log).spawn().unwrap())
    }

    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(self.sandbox.path(&format!("{name}.log"))).unwrap()
    }

    /// Waits until the executors have no file of any job.
    pub fn wait_until_tidy(&self) {
        wait_until(|| files_under(&self.sandbox.tmp()).is_empty());
    }

    /// A new session whose chases run on these servers.
    pub async fn session(&self) -> ChaseSession {
        let session = session();
        on_cluster(session.context(), &self.address).await.unwrap();
        session
    }
}
