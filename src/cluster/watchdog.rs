//! Keeps a scheduler from waiting for ever, and from filling its memory or its executors' disks.

use std::collections::HashSet;
use std::time::Duration;

use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{CleanJobDataParams, UpdateTaskStatusParams};
use ballista_scheduler::cluster::JobState;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use super::upload::UPLOAD;

pub type Server = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

const TICK: Duration = Duration::from_millis(500);
/// After this many ticks without a running task, a job is given up.
const STUCK: usize = 60;

/// Ballista 55 does not free the cores of tasks whose stage is rolled back, as happens when an
/// executor is lost, and can be left with none to run anything on.
pub async fn watch(server: &Server) {
    let mut idle = 0;
    loop {
        tokio::time::sleep(TICK).await;
        let jobs = server.state.task_manager.get_running_job_cache();
        let (mut running, mut waiting) = (0, 0);
        for job in jobs.values() {
            let graph = job.execution_graph.read().await;
            running += graph.running_tasks().len();
            waiting += graph.available_tasks();
        }
        idle = if running == 0 && !jobs.is_empty() {
            idle + 1
        } else {
            0
        };
        if idle > STUCK {
            for job in jobs.keys() {
                _ = server.cancel_job(job.clone()).await;
            }
        } else if idle > 0 && waiting > 0 {
            // If an offer did not start a task, the scheduler believes that no core is free.
            offer_tasks(server, idle % 3 == 0).await;
        }
    }
}

async fn offer_tasks(server: &Server, free_all_cores: bool) {
    let executors = &server.state.executor_manager;
    for (executor, ..) in executors.get_executors_state().await.unwrap_or_default() {
        if free_all_cores {
            _ = executors
                .unbind_tasks(vec![(executor.id.clone(), executor.specification.vcores)])
                .await;
        }
        // An empty report is the one public way to make the scheduler offer its tasks again.
        let report = UpdateTaskStatusParams {
            executor_id: executor.id,
            task_status: Vec::new(),
        };
        _ = SchedulerGrpc::update_task_status(server, tonic::Request::new(report)).await;
    }
}

/// Ballista keeps a finished job's plan for an hour, and the plan of an upload holds its rows. And a
/// task may start or write just after the files of its failed job were removed.
pub async fn tidy_up(server: &Server, jobs: &dyn JobState) {
    let (mut seen, mut uploads, mut failed) = (HashSet::new(), Vec::new(), Vec::new());
    loop {
        // Time enough for clients to hear that their uploads are done.
        tokio::time::sleep(6 * TICK).await;
        for job in std::mem::take(&mut uploads) {
            _ = jobs.remove_job(&job).await;
        }
        for job_id in std::mem::take(&mut failed) {
            let job = CleanJobDataParams {
                job_id,
                remove_stage_ids: Vec::new(),
            };
            _ = SchedulerGrpc::clean_job_data(server, tonic::Request::new(job)).await;
        }
        let finished = jobs.get_jobs().await.unwrap_or_default();
        for job in finished.difference(&seen) {
            match jobs.get_job_status(job).await.ok().flatten() {
                Some(status) if status.job_name == UPLOAD => uploads.push(job.clone()),
                Some(status) if matches!(status.status, Some(Status::Failed(_))) => {
                    failed.push(status.job_id);
                }
                _ => {}
            }
        }
        seen = finished;
    }
}
