//! A Ballista scheduler with its default settings and a `ChaseCodec`, as a user would run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_chase::ChaseCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;

use super::servers::Servers;
use crate::s3_server::files_under;
use crate::support::{Sandbox, error, rows};

/// Tells no task about the output of the first task of one stage.
#[derive(Debug, Default)]
struct Forgetful {
    /// Stages count from 1.
    stage: AtomicUsize,
    ballista: BallistaPhysicalExtensionCodec,
}

impl PhysicalExtensionCodec for Forgetful {
    fn try_encode(
        &self,
        mut plan: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(reader) = plan.downcast_ref::<ShuffleReaderExec>()
            && reader.stage_id == self.stage.load(SeqCst)
        {
            let mut kept = reader.partition.clone();
            for outputs in &mut kept {
                outputs.retain(|output| output.file_id != Some(0));
            }
            let partitioning = plan.output_partitioning().clone();
            plan = Arc::new(ShuffleReaderExec::try_new(
                reader.stage_id,
                kept,
                plan.schema(),
                partitioning,
            )?);
        }
        self.ballista.try_encode(plan, buffer, converter)
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.ballista.try_decode(buffer, inputs, context, converter)
    }
}

async fn start(codec: Arc<Forgetful>) -> Servers {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let config = SchedulerConfig {
        external_host: address.ip().to_string(),
        bind_port: address.port(),
        override_physical_codec: Some(Arc::new(ChaseCodec::wrapping(codec))),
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
async fn a_lost_partition_stops_the_publishing() {
    let codec = Arc::new(Forgetful::default());
    let servers = start(Arc::clone(&codec)).await;
    let (session, folder) = (servers.session().await, servers.sandbox.path("gold"));
    let chase = format!("CHASE INTO '{}' OPTIONS (overwrite true)", folder.display());
    let definitions = "
        CREATE TARGET TABLE identity (identifier BIGINT PRIMARY KEY, person SURROGATE);
        CREATE MAPPING one AS INSERT INTO identity (identifier) SELECT value FROM range(9);
        CREATE MAPPING pairs AS FOR EACH (SELECT value FROM range(50)) AS r EXISTS p
          INSERT INTO identity VALUES (value, p) INSERT INTO identity VALUES (value + 5, p);";
    let plan = rows(&session, &format!("{definitions} EXPLAIN ANALYZE {chase}"))
        .await
        .concat();
    let (stages, files) = (plan.matches("Stage ").count(), files_under(&folder));
    assert!(stages > 3, "{plan}");
    let mut messages = String::new();
    for stage in 1..stages {
        codec.stage.store(stage, SeqCst);
        let message = error(&session, &chase).await.to_string();
        assert!(message.contains("the cluster accounted for"), "{message}");
        assert_eq!(files_under(&folder), files);
        messages.push_str(&message);
    }
    assert!(
        messages.contains("0 of the 1 partitions of mapping"),
        "{messages}"
    );
}
