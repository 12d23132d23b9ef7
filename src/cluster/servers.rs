//! Ballista's scheduler and executor, set up with this crate's codec and object stores.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ballista_core::utils::{default_config_producer, default_session_builder};
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};

use datafusion::common::exec_err;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use tokio::net::{TcpListener, TcpStream, lookup_host};

use super::fetch::WorkFolder;
use super::jobs::{NO_EXECUTORS, unreachable};
use super::watchdog::{self, Server};
use super::{ChaseCodec, MESSAGE_BYTES};
use crate::error::{Error, Result};
use crate::lake;
use crate::progress::{Phase, Progress};

/// An executor that is silent for this many seconds is lost, and its tasks run elsewhere.
const SILENCE: u64 = 10;
/// A client removes its jobs' files. If it dies they stay this many seconds, which a chase
/// must not outlast.
const ABANDONED: u64 = 24 * 60 * 60;

fn failed(doing: &str, error: impl std::fmt::Display) -> Error {
    Error::new(format!("{doing}: {error}"))
}

/// The name under which other machines reach a server that listens at `address`.
fn external_host(address: IpAddr) -> Option<String> {
    match address {
        _ if address.is_unspecified() => sysinfo::System::host_name(),
        IpAddr::V4(address) => Some(address.to_string()),
        IpAddr::V6(address) => Some(format!("[{address}]")),
    }
}

/// `say` is given a line for the log now and then.
pub async fn run_scheduler(bind: &str, say: impl Fn(String)) -> Result<()> {
    let cannot_listen = |error| {
        failed(&format!("cannot listen at {bind}"), error)
            .hint("choose another address with --bind")
    };
    let listener = TcpListener::bind(bind).await.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    let running: Arc<OnceLock<Server>> = Arc::default();
    let (server, runtime) = (
        Arc::clone(&running),
        RuntimeEnvBuilder::new()
            .with_object_store_registry(lake::registry())
            .build_arc()?,
    );
    let session = move |config| {
        if server.get().is_some_and(|server| !server.is_ready()) {
            return exec_err!("{NO_EXECUTORS}");
        }
        let builder = SessionStateBuilder::new_from_existing(default_session_builder(config)?);
        Ok(builder.with_runtime_env(Arc::clone(&runtime)).build())
    };
    let config = SchedulerConfig {
        external_host: external_host(address.ip()).unwrap_or_default(),
        bind_port: address.port(),
        task_distribution: TaskDistributionPolicy::RoundRobin,
        executor_timeout_seconds: SILENCE,
        expire_dead_executor_interval_seconds: 1,
        finished_job_data_clean_up_interval_seconds: ABANDONED,
        no_executors_grace_period_seconds: SILENCE,
        grpc_server_max_decoding_message_size: MESSAGE_BYTES as u32,
        grpc_server_max_encoding_message_size: MESSAGE_BYTES as u32,
        grpc_client_max_message_size: MESSAGE_BYTES as u32,
        override_session_builder: Some(Arc::new(session)),
        override_physical_codec: Some(Arc::new(ChaseCodec::default())),
        ..SchedulerConfig::default()
    };
    let serve = async {
        let cluster = BallistaCluster::new_from_config(&config).await?;
        let jobs = cluster.job_state();
        let server = create_scheduler(cluster, Arc::new(config)).await?;
        say(format!("scheduler listening at {address}"));
        let server = running.get_or_init(|| server);
        tokio::select! {
        stopped = start_grpc_service_with_listener(listener, server.clone()) => stopped,
        () = watchdog::watch(server) => Ok(()),
        () = watchdog::tidy_up(server, jobs.as_ref()) => Ok(()),
        }
    };
    serve
        .await
        .map_err(|error| failed("the scheduler stopped", error))
}

pub async fn run_executor(
    scheduler: &str,
    bind: &str,
    threads: usize,
    memory: Option<usize>,
    say: impl Fn(String),
) -> Result<()> {
    let (host, port) = scheduler
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host, port.parse().ok()?)))
        .ok_or_else(|| unreachable(scheduler, "it is not HOST:PORT"))?;
    wait_for(scheduler).await?;
    let [data, control] = free_ports(bind)
        .await
        .map_err(|error| failed(&format!("cannot listen at {bind}"), error))?;
    let folder = tempfile::Builder::new()
        .prefix("dfchase-executor-")
        .tempdir()
        .map_err(|error| failed("cannot make a work folder", error))?;
    let runtime = RuntimeEnvBuilder::new()
        .with_object_store_registry(lake::registry())
        .with_temp_file_path(folder.path());
    let runtime = runtime.with_max_temp_directory_size(u64::MAX).build_arc()?;
    let progress = Arc::new(Progress::default());
    let counted = Arc::clone(&progress);
    let work_folder = Arc::new(WorkFolder(folder.path().to_owned()));
    let config = ExecutorProcessConfig {
        bind_host: data
            .to_string()
            .rsplit_once(':')
            .map(|(host, _)| host.to_owned())
            .unwrap_or_default(),
        // Without a name, the scheduler uses the address that the executor calls from.
        external_host: external_host(data.ip()).filter(|_| !data.ip().is_unspecified()),
        port: data.port(),
        grpc_port: control.port(),
        scheduler_host: host.to_owned(),
        scheduler_port: port,
        vcores: threads,
        memory_pool_size: memory.map(|bytes| bytes as u64),
        work_dir: Some(folder.path().display().to_string()),
        executor_heartbeat_interval_seconds: 1,
        grpc_max_decoding_message_size: MESSAGE_BYTES as u32,
        grpc_max_encoding_message_size: MESSAGE_BYTES as u32,
        override_config_producer: Some(Arc::new(move || {
            (default_config_producer().with_extension(Arc::clone(&counted)))
                .with_extension(Arc::clone(&work_folder))
        })),
        override_runtime_producer: Some(Arc::new(move |_| Ok(Arc::clone(&runtime)))),
        override_physical_codec: Some(Arc::new(ChaseCodec::default())),
        ..ExecutorProcessConfig::default()
    };
    say(format!(
        "executor listening at {data} with {threads} threads, for the scheduler at {scheduler}"
    ));
    tokio::select! {
        stopped = start_executor_process(Arc::new(config)) => stopped.map_err(|error| failed("the executor stopped", error)),
        () = report(&progress, say) => Ok(()),
    }
}

/// A scheduler that is started at the same time gets a moment to come up.
async fn wait_for(scheduler: &str) -> Result<()> {
    let (start, patience) = (Instant::now(), Duration::from_secs(SILENCE));
    loop {
        match tokio::time::timeout(patience, TcpStream::connect(scheduler)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(_)) if start.elapsed() < patience => {
                tokio::time::sleep(Duration::from_millis(100)).await
            }
            Ok(Err(error)) => return Err(unreachable(scheduler, &error.to_string())),
            Err(_) => return Err(unreachable(scheduler, "it does not answer")),
        }
    }
}

/// Ballista takes port numbers, not sockets, so the system picks two that are then let go.
async fn free_ports(host: &str) -> std::io::Result<[SocketAddr; 2]> {
    let addresses: Vec<SocketAddr> = lookup_host((host.trim_matches(['[', ']']), 0))
        .await?
        .collect();
    let (first, second) = (
        TcpListener::bind(&addresses[..]).await?,
        TcpListener::bind(&addresses[..]).await?,
    );
    Ok([first.local_addr()?, second.local_addr()?])
}

async fn report(progress: &Progress, say: impl Fn(String)) {
    let mut said = 0;
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        if let Phase::Chasing { done, .. } = progress.phase()
            && done > said
        {
            say(format!("chased {} assignments", done - said));
            said = done;
        }
    }
}
