//! How many threads and how much memory the process may use.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;
use sysinfo::{MemoryRefreshKind, System};

use super::planning::with_cancellable_rules;
use crate::error::Result;

pub const MAX_THREADS: u64 = 4096;

#[derive(Debug, Clone, Copy, Default, Args)]
pub struct Resources {
    /// The number of worker threads [default: one per core]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_THREADS))]
    pub threads: Option<usize>,

    /// Spill to disk above this size, such as 512m or 2g [default: 75% of memory]
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,
}

impl Resources {
    pub fn thread_count(&self) -> usize {
        let cores = || thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.unwrap_or_else(cores)
    }

    pub fn runtime_env(&self) -> Result<Arc<RuntimeEnv>> {
        let mut builder = RuntimeEnvBuilder::new().with_max_temp_directory_size(u64::MAX);
        if let Some(limit) = self.memory_limit.or_else(default_memory_limit) {
            builder = builder.with_memory_pool(Arc::new(FairSpillPool::new(limit)));
        }
        Ok(builder.build_arc()?)
    }

    pub fn session_state(&self) -> Result<SessionState> {
        let mut config = SessionConfig::from_env()?
            .with_information_schema(true)
            .with_target_partitions(self.thread_count());
        if self.memory_limit.is_some() {
            // A sort-merge join can spill, and a hash join cannot.
            config.options_mut().optimizer.prefer_hash_join = false;
        }
        Ok(with_cancellable_rules(SessionStateBuilder::new())
            .with_config(config)
            .with_runtime_env(self.runtime_env()?)
            .with_default_features()
            .build())
    }
}

/// Three quarters of the container's or machine's memory, if the system tells how much that is.
fn default_memory_limit() -> Option<usize> {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let machine = Some(system.total_memory()).filter(|bytes| *bytes > 0)?;
    let total = (system.cgroup_limits()).map_or(machine, |container| container.total_memory);
    usize::try_from(total / 4 * 3).ok()
}

pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a size such as 512m or 2g";
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = match unit {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        "t" | "tb" | "tib" => 4,
        _ => return Err(EXPECTED),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| EXPECTED)? * 1024_f64.powi(power);
    if bytes < 1.0 {
        return Err(EXPECTED);
    }
    Ok(bytes as usize)
}
