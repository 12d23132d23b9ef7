//! A Ballista scheduler with its default settings and a `ChaseCodec`, as a user would run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_chase::ChaseCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;

use super::servers::Servers;
use crate::s3_server::files_under;
use crate::support::{Sandbox, error, rows};

/// Has the last task of some jobs do the work of the first again.
#[derive(Debug, Default)]
struct Forgetful {
    /// The jobs of mappings have two inputs, and those of later steps one.
    inputs: AtomicUsize,
    chase: ChaseCodec,
}

impl PhysicalExtensionCodec for Forgetful {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        self.chase.try_encode(plan, buffer, converter)
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.chase.try_decode(buffer, inputs, context, converter)?;
        if plan.name() != "TaskExec" || inputs.len() != self.inputs.load(SeqCst) {
            return Ok(plan);
        }
        let scan = inputs[0].downcast_ref::<DataSourceExec>().unwrap();
        let table = scan.data_source().downcast_ref::<MemorySourceConfig>();
        let (mut tasks, mut inputs) = (table.unwrap().partitions().to_vec(), inputs.to_vec());
        *tasks.last_mut().unwrap() = tasks[0].clone();
        inputs[0] = MemorySourceConfig::try_new_exec(&tasks, scan.schema(), None)?;
        self.chase.try_decode(buffer, &inputs, context, converter)
    }
}

async fn start(codec: Arc<Forgetful>) -> Servers {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let config = SchedulerConfig {
        external_host: address.ip().to_string(),
        bind_port: address.port(),
        override_physical_codec: Some(codec),
        ..SchedulerConfig::default()
    };
    let state = BallistaCluster::new_from_config(&config).await.unwrap();
    let server = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(state, Arc::new(config));
    tokio::spawn(start_grpc_service_with_listener(
        listener,
        server.await.unwrap(),
    ));
    let mut servers = Servers::around(Sandbox::new(), address.to_string());
    servers.add_executor();
    servers
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clients_rows_may_be_larger_than_a_message() {
    let megabytes = 2 + (SchedulerConfig::default().grpc_server_max_decoding_message_size >> 20);
    let servers = start(Arc::default()).await;
    // The first row alone is too large.
    let script = format!(
        "CREATE TARGET TABLE t (id BIGINT PRIMARY KEY, text VARCHAR);
         CREATE MAPPING m AS INSERT INTO t
           SELECT value, repeat('ab', CASE WHEN value = 0 THEN {megabytes} * 524288 ELSE value % 3 END) FROM range(20000);
         CHASE;
         SELECT count(*), sum(octet_length(text)) - {megabytes} * 1048576 FROM t"
    );
    assert_eq!(
        rows(&servers.session().await, &script).await,
        ["20000|39998"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_or_repeated_partition_stops_the_publishing() {
    let codec = Arc::new(Forgetful::default());
    let servers = start(Arc::clone(&codec)).await;
    let (session, folder) = (servers.session().await, servers.sandbox.path("gold"));
    let chase = format!("CHASE INTO '{}' OPTIONS (overwrite true)", folder.display());
    let definitions = "
        CREATE TARGET TABLE identity (identifier BIGINT PRIMARY KEY, person SURROGATE);
        CREATE MAPPING one AS INSERT INTO identity (identifier) SELECT value FROM range(9);
        CREATE MAPPING pairs AS FOR EACH (SELECT value FROM range(50) GROUP BY value) AS r EXISTS p
          INSERT INTO identity VALUES (value, p) INSERT INTO identity VALUES (value + 5, p);";
    rows(
        &session,
        &format!("{definitions} SET chase.ids_per_task = 20; {chase}"),
    )
    .await;
    let files = files_under(&folder);
    for (inputs, subject) in [
        (2, "partitions of mapping pairs"),
        (1, "partitions of a step"),
    ] {
        codec.inputs.store(inputs, SeqCst);
        let message = error(&session, &chase).await.to_string();
        assert!(message.contains(subject), "{message}");
        assert_eq!(files_under(&folder), files);
    }
}
