//! Records of a fixed size, partitioned by a key, and spilled when memory is short.
//!
//! All collections of one [`Scratch`] have the same buckets. So a join or a grouping is a loop over
//! buckets, each of which fits the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::Mutex;
use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::error::{Error, Result};
use crate::output::streams::in_parallel;
use crate::shuffle::{Page, PageWriter};

/// The records of a bucket, if memory allows, and the bytes that working on one of them takes.
const BUCKET_RECORDS: usize = 1 << 14;
const WORKING_BYTES: usize = 256;
const MOST_BUCKETS: usize = 1 << 12;
/// The records of a chunk, if memory allows, and the bytes of one in all the writers of a thread.
const CHUNK_RECORDS: usize = 256;
const WRITING_BYTES: usize = 128;

pub trait Record: TryFromBytes + IntoBytes + Immutable + Copy + Send + Sync + 'static {
    /// A hash, whose lowest bits choose the bucket.
    fn key(&self) -> u128;
}

/// The memory, disk and threads of one pass.
pub struct Scratch {
    pub state: SessionState,
    /// The size of the memory pool.
    pub limit: usize,
    pub buckets: usize,
    threads: usize,
    chunk_records: usize,
    /// For the buckets that are being worked on, and the chunks that are being filled.
    working: MemoryReservation,
}

impl Scratch {
    /// For collections of up to about this many `records`.
    pub fn new(state: &SessionState, limit: usize, records: usize) -> Arc<Self> {
        let threads = state.config().target_partitions().max(1);
        let share = limit / 16 / threads;
        let bucket_records = (share / WORKING_BYTES).clamp(64, BUCKET_RECORDS);
        let buckets = (records.div_ceil(bucket_records).next_power_of_two()).min(MOST_BUCKETS);
        let chunk_records = (share / buckets / WRITING_BYTES).clamp(16, CHUNK_RECORDS);
        let working = MemoryConsumer::new("LastingIds").register(&state.runtime_env().memory_pool);
        let per_thread =
            records / buckets * WORKING_BYTES + buckets * chunk_records * WRITING_BYTES;
        working.grow(per_thread * threads.min(buckets));
        Arc::new(Self {
            state: state.clone(),
            limit,
            buckets,
            threads,
            chunk_records,
            working,
        })
    }

    pub fn reservation(&self) -> MemoryReservation {
        self.working.new_empty()
    }

    /// Starts `work` once for each thread, to take buckets from one queue.
    pub async fn share<T, F>(&self, work: impl Fn(Queue) -> F) -> Result<Vec<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let queue = Queue(Arc::default(), self.buckets);
        let queues = vec![queue; self.threads.min(self.buckets)];
        in_parallel(queues.into_iter().map(work).collect()).await
    }

    /// Whether a chunk may stay in memory. Readers and writers of Parquet need the rest.
    fn admits(&self, reservation: &MemoryReservation, bytes: usize) -> bool {
        let reserved = self.state.runtime_env().memory_pool.reserved();
        reserved + bytes <= self.limit / 5 * 3 && reservation.try_grow(bytes).is_ok()
    }
}

#[derive(Clone)]
pub struct Queue(Arc<AtomicUsize>, usize);

impl Queue {
    /// The next bucket. A cancelled pass stops here.
    pub async fn next(&self) -> Option<usize> {
        tokio::task::yield_now().await;
        Some(self.0.fetch_add(1, Relaxed)).filter(|&bucket| bucket < self.1)
    }
}

/// A collection of records. Its clones share them.
#[derive(Clone)]
pub struct Buckets<T>(Arc<Store<T>>);

struct Store<T> {
    scratch: Arc<Scratch>,
    chunks: Vec<Mutex<Vec<Chunk<T>>>>,
    reservation: MemoryReservation,
}

enum Chunk<T> {
    Held(Vec<T>),
    /// With the number of its records.
    Spilled(Page, usize),
}

impl<T: Record> Chunk<T> {
    fn visit(&self, visit: &mut impl FnMut(T) -> Result<()>) -> Result<()> {
        let mut bytes = Vec::new();
        let records = match self {
            Self::Held(records) => records,
            Self::Spilled(page, _) => {
                page.read(&mut bytes)?;
                <[T]>::try_ref_from_bytes(&bytes)
                    .map_err(|_| Error::new("a spill file of ids is damaged"))?
            }
        };
        records.iter().try_for_each(|&record| visit(record))
    }
}

impl<T: Record> Buckets<T> {
    pub fn new(scratch: &Arc<Scratch>) -> Self {
        Self(Arc::new(Store {
            scratch: Arc::clone(scratch),
            chunks: (0..scratch.buckets).map(|_| Mutex::default()).collect(),
            reservation: scratch.reservation(),
        }))
    }

    pub fn scratch(&self) -> &Arc<Scratch> {
        &self.0.scratch
    }

    pub fn writer(&self) -> Writer<T> {
        Writer {
            buckets: self.clone(),
            open: vec![Vec::new(); self.0.chunks.len()],
            file: None,
        }
    }

    pub fn count(&self, bucket: usize) -> usize {
        let count = |chunk: &Chunk<T>| match chunk {
            Chunk::Held(records) => records.len(),
            Chunk::Spilled(_, count) => *count,
        };
        self.0.chunks[bucket].lock().iter().map(count).sum()
    }

    /// Visits the records of a bucket, which keeps them.
    pub fn read(&self, bucket: usize, mut visit: impl FnMut(T) -> Result<()>) -> Result<()> {
        let chunks = self.0.chunks[bucket].lock();
        chunks.iter().try_for_each(|chunk| chunk.visit(&mut visit))
    }

    /// Visits the records of a bucket, and empties it.
    pub fn drain(&self, bucket: usize, mut visit: impl FnMut(T) -> Result<()>) -> Result<()> {
        let chunks = std::mem::take(&mut *self.0.chunks[bucket].lock());
        (chunks.into_iter()).try_for_each(|chunk| self.consume(chunk, &mut visit))
    }

    /// Empties a bucket. Only for collections that have each key about once.
    pub fn take(&self, bucket: usize) -> Result<Vec<T>> {
        let mut records = Vec::with_capacity(self.count(bucket));
        self.drain(bucket, |record| {
            records.push(record);
            Ok(())
        })?;
        Ok(records)
    }

    /// All records, in batches of about `size`.
    pub fn into_batches(self, size: usize) -> impl Iterator<Item = Result<Vec<T>>> + Send {
        let taken = (self.0.chunks.iter()).flat_map(|chunks| std::mem::take(&mut *chunks.lock()));
        let mut chunks = Vec::from_iter(taken).into_iter();
        let mut next = move || {
            let mut batch = Vec::new();
            while batch.len() < size
                && let Some(chunk) = chunks.next()
            {
                self.consume(chunk, &mut |record| {
                    batch.push(record);
                    Ok(())
                })?;
            }
            Ok((!batch.is_empty()).then_some(batch))
        };
        std::iter::from_fn(move || next().transpose())
    }

    fn consume(&self, chunk: Chunk<T>, visit: &mut impl FnMut(T) -> Result<()>) -> Result<()> {
        if let Chunk::Held(records) = &chunk {
            self.0.reservation.shrink(size_of_val(&records[..]));
        }
        chunk.visit(visit)
    }
}

/// Adds records on one thread. They are all there once it is finished.
pub struct Writer<T> {
    buckets: Buckets<T>,
    open: Vec<Vec<T>>,
    file: Option<PageWriter>,
}

impl<T: Record> Writer<T> {
    #[inline]
    pub fn push(&mut self, record: T) -> Result<()> {
        let bucket = record.key() as usize & (self.open.len() - 1);
        if self.open[bucket].len() == self.open[bucket].capacity() {
            self.close(bucket)?;
            self.open[bucket].reserve_exact(self.buckets.scratch().chunk_records);
        }
        self.open[bucket].push(record);
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        (0..self.open.len()).try_for_each(|bucket| self.close(bucket))?;
        self.file.map_or(Ok(()), |mut file| file.flush())
    }

    /// Ends the bucket's open chunk.
    #[cold]
    fn close(&mut self, bucket: usize) -> Result<()> {
        let (store, open) = (&self.buckets.0, &mut self.open[bucket]);
        if open.is_empty() {
            return Ok(());
        }
        let chunk = if (store.scratch).admits(&store.reservation, size_of_val(&open[..])) {
            open.shrink_to_fit();
            Chunk::Held(std::mem::take(open))
        } else {
            let disk = &store.scratch.state.runtime_env().disk_manager;
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(PageWriter::create(disk)?),
            };
            file.buffer.extend_from_slice(open.as_bytes());
            let count = open.len();
            open.clear();
            Chunk::Spilled(file.end_page()?, count)
        };
        store.chunks[bucket].lock().push(chunk);
        Ok(())
    }
}
