//! Runs the client's parts of a plan, and brings their rows to the executors.
//!
//! A few rows travel in the plan. More would not fit a message, so each piece of them goes ahead as a
//! job that only outputs it. That needs no shared folder, and no port open on the client.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::ipc::writer::StreamWriter;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::delivery::{self, DeliveryExec, Piece};
use super::fetch::unfetched;
use super::jobs::Jobs;
use super::placement::{client_parts, replace_client_parts};
use crate::error::{Error, Result};
use crate::exec::operator::partition_count;
use crate::exec::{compact_kept_batches, share_among_sorts};
use crate::shuffle::{Page, PageWriter, explain_full_disk};

type Plan = Arc<dyn ExecutionPlan>;

/// The name of the jobs that carry a piece.
pub const UPLOAD: &str = "dfchase upload";
/// The size of a piece, and of all that travels in the plan. Ballista's default message is 16 MiB.
const PIECE_BYTES: usize = 4 << 20;
const UPLOADS_AT_ONCE: usize = 4;

/// They are kept until the chase is done, since a lost executor takes its uploads with it, and a
/// source may give other rows when it is read again.
pub struct ClientRows {
    parts: Vec<Part>,
}

struct Part {
    /// As it stands in the plan, and as it ran.
    planned: Plan,
    executed: Plan,
    partitions: Vec<Vec<Kept>>,
}

enum Kept {
    InPlan(Vec<u8>),
    OnDisk(Page),
}

struct Spool {
    disk: Arc<DiskManager>,
    writer: Option<PageWriter>,
    room_in_plan: usize,
}

impl ClientRows {
    pub async fn compute(state: &SessionState, plan: &Plan) -> Result<Self> {
        let spool = Arc::new(Mutex::new(Spool {
            disk: Arc::clone(&state.runtime_env().disk_manager),
            writer: None,
            room_in_plan: PIECE_BYTES,
        }));
        let (mut parts, context) = (Vec::new(), state.task_ctx());
        for planned in client_parts(plan) {
            let executed = compact_kept_batches(Arc::clone(&planned), state.config_options())?;
            let context = share_among_sorts(&executed, 1, Arc::clone(&context));
            let mut partitions: Vec<Vec<Kept>> = Vec::new();
            partitions.resize_with(partition_count(&executed).max(1), Vec::new);
            let mut tasks = JoinSet::new();
            for partition in 0..partition_count(&executed) {
                let batches = executed.execute(partition, Arc::clone(&context))?;
                let spool = Arc::clone(&spool);
                tasks.spawn(async move { (partition, keep(batches, &spool).await) });
            }
            while let Some(joined) = tasks.join_next().await {
                let (partition, pieces) = joined
                    .map_err(|error| Error::new(format!("a body failed on the client: {error}")))?;
                partitions[partition] = pieces?;
            }
            parts.push(Part {
                planned,
                executed,
                partitions,
            });
        }
        if let Some(writer) = &mut spool.lock().writer {
            writer.flush()?;
        }
        Ok(Self { parts })
    }

    /// Returns `plan` with a delivery of their rows in the place of the client's parts.
    pub async fn deliver(&self, plan: Plan, jobs: &Jobs) -> Result<Plan> {
        let mut deliveries = Vec::new();
        for part in &self.parts {
            let mut partitions = Vec::new();
            for pieces in &part.partitions {
                let uploads: Vec<_> = pieces.iter().map(|kept| kept.upload(jobs)).collect();
                let pieces = stream::iter(uploads).buffered(UPLOADS_AT_ONCE);
                partitions.push(pieces.try_collect().await?);
            }
            let delivery = DeliveryExec::of(part.planned.schema(), &partitions)?;
            deliveries.push((&part.planned, delivery));
        }
        replace_client_parts(plan, |part| {
            let found = deliveries
                .iter()
                .find(|(known, _)| Arc::ptr_eq(known, part));
            let delivery = found.map(|(_, delivery)| Arc::clone(delivery));
            delivery.ok_or_else(|| Error::new("the client has not run its part of a body"))
        })
    }

    pub fn metrics(&self) -> String {
        let mut text = String::new();
        for part in &self.parts {
            let plan = DisplayableExecutionPlan::with_metrics(part.executed.as_ref());
            text.push_str("On the client\n");
            for line in plan.indent(true).to_string().lines() {
                _ = writeln!(text, "  {line}");
            }
        }
        text
    }
}

impl Kept {
    async fn upload(&self, jobs: &Jobs) -> Result<Piece<'_>> {
        let mut bytes = Vec::new();
        match self {
            Self::InPlan(bytes) => return Ok(Piece::Bytes(bytes)),
            Self::OnDisk(page) => page.read(&mut bytes)?,
        }
        let plan = delivery::scan(&[vec![Piece::Bytes(&bytes)]])?;
        let output = jobs.run(UPLOAD, &plan).await?.outputs.pop();
        let uploaded = output.map(Piece::Uploaded);
        uploaded.ok_or_else(|| unfetched(&"an upload left nothing"))
    }
}

impl Spool {
    fn push(&mut self, piece: &[u8]) -> Result<Kept> {
        if piece.len() < self.room_in_plan {
            self.room_in_plan -= piece.len();
            return Ok(Kept::InPlan(piece.to_vec()));
        }
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(PageWriter::create(&self.disk)?),
        };
        writer.buffer.extend_from_slice(piece);
        Ok(Kept::OnDisk(writer.end_page()?))
    }
}

async fn keep(mut batches: SendableRecordBatchStream, spool: &Mutex<Spool>) -> Result<Vec<Kept>> {
    let (schema, mut pieces) = (batches.schema(), Vec::new());
    let mut writer = StreamWriter::try_new(Vec::new(), &schema)?;
    while let Some(batch) = batches.try_next().await.map_err(explain_full_disk)? {
        let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = batch.columns().iter().map(without_unused_text).collect();
        writer.write(&RecordBatch::try_new_with_options(
            Arc::clone(&schema),
            columns,
            &rows,
        )?)?;
        let bytes = writer.get_mut();
        for piece in bytes.chunks_exact(PIECE_BYTES) {
            pieces.push(spool.lock().push(piece)?);
        }
        bytes.drain(..bytes.len() / PIECE_BYTES * PIECE_BYTES);
    }
    pieces.push(spool.lock().push(&writer.into_inner()?)?);
    Ok(pieces)
}

/// A view array is written with all the buffers that it points into.
fn without_unused_text(array: &ArrayRef) -> ArrayRef {
    match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(text), _) => Arc::new(text.gc()),
        (_, Some(bytes)) => Arc::new(bytes.gc()),
        _ => Arc::clone(array),
    }
}
