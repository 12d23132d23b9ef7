//! Holds bucketed rows until all have arrived: in memory while the pool allows, and else on disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::SpillMetrics;
use parking_lot::Mutex;

use super::packer::BlockId;
use super::sorted::{Rows, Sorted};
use super::spill::{Page, PageWriter};
use crate::error::Result;
use crate::rows::{Chunk, Share, Slice, prefetch};

/// Decoded rows gather in chunks of about this size.
const DECODED_BYTES: usize = 1 << 20;

/// Rows of one shape and purpose.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// A block's assignments in their final buckets.
    Routed(BlockId),
    /// A block's assignments before their sets are known. A bucket is the number of its first row.
    Unrouted(BlockId),
    /// A component's link-key hashes, each with the number of its assignment.
    Links(usize),
}

/// Some rows of one bucket.
pub struct Piece {
    pub bucket: u32,
    rows: u32,
    bytes: usize,
    place: Place,
}

enum Place {
    /// See [`Share::span`].
    Memory(Arc<Resident>, Range<usize>),
    Disk(Box<Page>),
}

/// Rows whose memory stays reserved as long as a piece refers to them.
struct Resident {
    rows: Rows,
    bytes: usize,
    reservation: Arc<MemoryReservation>,
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.reservation.shrink(self.bytes);
    }
}

impl Piece {
    pub fn rows(&self) -> usize {
        self.rows as usize
    }

    /// What the rows take once they are read.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_spilled(&self) -> bool {
        matches!(self.place, Place::Disk(_))
    }

    /// The rows of all `pieces`. Those that are encoded are read into `decoded`.
    pub fn read<'a>(pieces: &'a [Self], decoded: &'a mut Vec<Chunk>) -> Result<Vec<Slice<'a>>> {
        let (mut slices, mut buffer) = (Vec::new(), Vec::new());
        let (mut rows_left, mut room) = (pieces.iter().map(Self::rows).sum::<usize>(), 0);
        for (index, piece) in pieces.iter().enumerate() {
            pieces.get(index + 2).into_iter().for_each(Self::prefetch);
            rows_left -= piece.rows();
            let bytes = match &piece.place {
                Place::Memory(resident, span) => match &resident.rows {
                    Rows::Plain(chunk) => {
                        slices.push((chunk, span.clone()));
                        continue;
                    }
                    Rows::Encoded(bytes) => &bytes[span.clone()],
                },
                Place::Disk(page) => {
                    page.read(&mut buffer)?;
                    &buffer
                }
            };
            match decoded.last_mut().filter(|_| piece.bytes <= room) {
                Some(chunk) => chunk.decode(bytes)?,
                None => {
                    let mut chunk = Chunk::default();
                    chunk.decode(bytes)?;
                    let fitting = DECODED_BYTES * piece.rows() / piece.bytes.max(1);
                    chunk.reserve_like(fitting.min(piece.rows() + rows_left));
                    decoded.push(chunk);
                    room = DECODED_BYTES;
                }
            }
            room = room.saturating_sub(piece.bytes);
        }
        slices.extend(decoded.iter().map(|chunk| (chunk, 0..chunk.rows())));
        Ok(slices)
    }

    /// Pieces are short and far apart, so each is asked for while earlier ones are read.
    fn prefetch(&self) {
        if let Place::Memory(resident, span) = &self.place
            && let Rows::Encoded(bytes) = &resident.rows
        {
            span.clone()
                .step_by(64)
                .take(64)
                .for_each(|at| prefetch(bytes, at));
        }
    }
}

#[derive(Default)]
struct Contents {
    resident: Vec<Piece>,
    resident_bytes: usize,
    spilled: Vec<Piece>,
}

pub struct Store {
    lanes: Mutex<BTreeMap<Lane, Contents>>,
    idle_writers: Mutex<Vec<PageWriter>>,
    reservation: Arc<MemoryReservation>,
    /// Beyond this, rows are spilled even if the pool has room, which others will need.
    budget: usize,
    disk: Arc<DiskManager>,
    metrics: SpillMetrics,
}

impl Store {
    pub fn new(context: &TaskContext, budget: usize, metrics: SpillMetrics) -> Self {
        let consumer = MemoryConsumer::new("SaturationChaseExec[assignments]").with_can_spill(true);
        Self {
            lanes: Mutex::default(),
            idle_writers: Mutex::default(),
            reservation: Arc::new(consumer.register(context.memory_pool())),
            budget,
            disk: Arc::clone(&context.runtime_env().disk_manager),
            metrics,
        }
    }

    pub fn resident_bytes(&self) -> usize {
        self.reservation.size()
    }

    pub fn push(&self, lane: Lane, Sorted { rows, shares }: Sorted) -> Result<()> {
        let bytes = rows.memory() + shares.len() * size_of::<Piece>();
        let refused = self.reservation.try_grow(bytes).is_err();
        if refused {
            // The rows exist already, and are about to be spilled.
            self.reservation.grow(bytes);
        }
        let resident = Arc::new(Resident {
            rows,
            bytes,
            reservation: Arc::clone(&self.reservation),
        });
        let piece = |share: Share| Piece {
            bucket: share.bucket,
            rows: share.rows,
            bytes: share.bytes,
            place: Place::Memory(Arc::clone(&resident), share.span),
        };
        let held: usize = {
            let mut lanes = self.lanes.lock();
            let contents = lanes.entry(lane).or_default();
            contents.resident.extend(shares.into_iter().map(piece));
            contents.resident_bytes += bytes;
            if self.resident_bytes() > self.budget {
                lanes.values().map(|contents| contents.resident_bytes).sum()
            } else {
                0
            }
        };
        drop(resident);
        if refused || held > self.budget {
            self.spill_largest_lane()?;
        }
        Ok(())
    }

    pub fn spill_all(&self) -> Result<()> {
        while self.spill_largest_lane()? {}
        Ok(())
    }

    /// Returns whether there was anything to spill.
    fn spill_largest_lane(&self) -> Result<bool> {
        let largest = self
            .lanes
            .lock()
            .iter_mut()
            .max_by_key(|(_, contents)| contents.resident_bytes)
            .map(|(&lane, contents)| {
                contents.resident_bytes = 0;
                (lane, std::mem::take(&mut contents.resident))
            });
        let Some((lane, mut pieces)) = largest.filter(|(_, pieces)| !pieces.is_empty()) else {
            return Ok(false);
        };
        pieces.sort_by_key(|piece| piece.bucket);
        let idle = self.idle_writers.lock().pop();
        let mut writer = idle.map_or_else(|| PageWriter::create(&self.disk), Ok)?;
        let mut pages = Vec::new();
        // A bucket that holds most of the data is cut into pages too.
        for pieces in pieces.chunk_by(|a, b| a.bucket == b.bucket && a.bytes() < 64 << 10) {
            for piece in pieces {
                if let Place::Memory(resident, span) = &piece.place {
                    resident.rows.encode(span.clone(), &mut writer.buffer);
                }
            }
            let (page, rows) = (
                writer.end_page()?,
                pieces.iter().map(Piece::rows).sum::<usize>(),
            );
            self.metrics.spilled_bytes.add(page.len());
            self.metrics.spilled_rows.add(rows);
            pages.push(Piece {
                bucket: pieces[0].bucket,
                rows: rows as u32,
                bytes: pieces.iter().map(Piece::bytes).sum(),
                place: Place::Disk(Box::new(page)),
            });
        }
        writer.flush()?;
        self.metrics.spill_file_count.add(1);
        self.idle_writers.lock().push(writer);
        self.lanes
            .lock()
            .entry(lane)
            .or_default()
            .spilled
            .append(&mut pages);
        Ok(true)
    }

    pub fn for_each_piece(&self, mut visit: impl FnMut(Lane, &Piece)) {
        for (&lane, contents) in self.lanes.lock().iter() {
            contents
                .resident
                .iter()
                .chain(&contents.spilled)
                .for_each(|piece| visit(lane, piece));
        }
    }

    /// Removes a lane's pieces, in the order of their buckets. No push may be under way.
    pub fn take(&self, lane: Lane) -> Vec<Piece> {
        let Contents {
            mut resident,
            mut spilled,
            ..
        } = self.lanes.lock().remove(&lane).unwrap_or_default();
        resident.append(&mut spilled);
        resident.sort_by_key(|piece| piece.bucket);
        resident
    }
}
