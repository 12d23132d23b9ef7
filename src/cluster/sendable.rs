//! The operators of a body that Ballista may be given. It runs some others wrongly without a word, so
//! each one here has a case in `tests/it/cluster/bodies.rs`, and all others stay with the client.

use datafusion::common::JoinType;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use crate::exec::operator::partition_count;
use crate::lake::Cover;

/// Why executors cannot run this operator, if they cannot. Its inputs are not looked at.
pub fn refusal(plan: &dyn ExecutionPlan) -> Option<String> {
    if let Some(scan) = plan.downcast_ref::<DataSourceExec>() {
        return match scan.data_source().downcast_ref() {
            Some(files) => scan_refusal(files, Cover::remove(plan).is_some()),
            None => Some("its rows are not in files".to_owned()),
        };
    }
    let allowed = if let Some(repartition) = plan.downcast_ref::<RepartitionExec>() {
        matches!(repartition.partitioning(), Partitioning::Hash(..))
            && !repartition.preserve_order()
    } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        // A task sees a part of the right side, so it cannot tell which left rows have no match.
        use JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};
        let by_right_rows = matches!(
            join.join_type(),
            Inner | Right | RightSemi | RightAnti | RightMark
        );
        by_right_rows || partition_count(join.right()) == 1
    } else if let Some(limit) = plan.downcast_ref::<GlobalLimitExec>() {
        // The scheduler plans sorts anew, and takes the one below a bare OFFSET for needless.
        limit.fetch().is_some()
    } else {
        plan.is::<ProjectionExec>()
            || plan.is::<FilterExec>()
            || plan.is::<AggregateExec>()
            || plan.is::<SortExec>()
            || plan.is::<SortPreservingMergeExec>()
            || plan.is::<CoalescePartitionsExec>()
            || plan.is::<LocalLimitExec>()
            || plan.is::<UnionExec>()
            || plan.is::<SortMergeJoinExec>()
            || plan.is::<CrossJoinExec>()
            || plan.is::<WindowAggExec>()
            || plan.is::<BoundedWindowAggExec>()
            || plan.is::<UnnestExec>()
    };
    (!allowed).then(|| format!("executors do not run this {}", plan.name()))
}

/// `ours` says that the scan has a [`Cover`], which carries what DataFusion's encoding leaves out.
fn scan_refusal(scan: &FileScanConfig, ours: bool) -> Option<String> {
    let (store, format) = (scan.object_store_url.as_str(), scan.file_source.file_type());
    if !store.starts_with("file://") && !store.starts_with("s3") {
        return Some(format!("executors cannot open {store}"));
    }
    let mut files = scan.file_groups.iter().flat_map(|group| group.iter());
    let readable = match ours {
        true => matches!(format, "parquet" | "csv" | "json"),
        false => {
            scan.file_source.is::<ParquetSource>()
                && scan.expr_adapter_factory.is_none()
                && files.all(|file| file.extensions.is_empty())
        }
    };
    // A task gets some of the file groups, which a declared partitioning would no longer describe.
    let divisible = scan.output_partitioning.is_none() && !scan.file_groups.is_empty();
    (!readable || !divisible).then(|| format!("executors do not run this scan of {format} files"))
}
