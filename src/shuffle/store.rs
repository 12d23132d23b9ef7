//! Holds bucketed rows until all have arrived: in memory while the pool allows, and else on disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::Mutex;

use super::sorted::{Rows, Sorted};
use super::spill::{Page, PageWriter, Pages};
use crate::analysis::{RouteId, SharedId, StageId};
use crate::error::Result;
use crate::rows::{Chunk, Share, Slice, prefetch};

/// Decoded rows gather in chunks of about this size.
const DECODED_BYTES: usize = 1 << 20;

/// Plain pieces with fewer rows than this are copied together, as encoded ones are.
const FEW_ROWS: usize = 128;

/// A page ends with the piece that takes it beyond this.
const PAGE_BYTES: usize = 1 << 20;

/// Rows of one shape and purpose.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// A block's assignments in their buckets.
    Routed(RouteId),
    /// A block's assignments before their buckets are known.
    Loose(RouteId),
    /// A stage's link-key hashes, each with the number of its assignment.
    Links(StageId),
    /// The labels that a shared class has been offered.
    Offers(SharedId),
    /// What a pass over the result sorts, under a number of its choice.
    OfPass(usize),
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

    /// The rows of all `pieces`. Those that are encoded, or too few to loop over, are read into `decoded`.
    pub fn read<'a>(pieces: &'a [Self], decoded: &'a mut Vec<Chunk>) -> Result<Vec<Slice<'a>>> {
        let (mut slices, mut buffer) = (Vec::new(), Vec::new());
        let (mut rows_left, mut room) = (pieces.iter().map(Self::rows).sum::<usize>(), 0);
        for (index, piece) in pieces.iter().enumerate() {
            pieces.get(index + 2).into_iter().for_each(Self::prefetch);
            rows_left -= piece.rows();
            if let Place::Memory(resident, span) = &piece.place
                && let Rows::Plain(chunk) = &resident.rows
                && (piece.rows() >= FEW_ROWS || pieces.len() == 1)
            {
                slices.push((chunk, span.clone()));
                continue;
            }
            match decoded.last_mut().filter(|_| piece.bytes <= room) {
                Some(chunk) => piece.append_to(chunk, &mut buffer)?,
                None => {
                    let mut chunk = Chunk::default();
                    piece.append_to(&mut chunk, &mut buffer)?;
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

    fn append_to(&self, chunk: &mut Chunk, buffer: &mut Vec<u8>) -> Result<()> {
        match &self.place {
            Place::Memory(resident, span) => match &resident.rows {
                Rows::Plain(rows) => chunk.extend(rows, span.clone()),
                Rows::Encoded(bytes) => chunk.decode(&bytes[span.clone()])?,
            },
            Place::Disk(page) => {
                page.read(buffer)?;
                chunk.decode(buffer)?;
            }
        }
        Ok(())
    }

    /// Pieces are short and far apart, so each is asked for while earlier ones are read.
    fn prefetch(&self) {
        let Place::Memory(resident, span) = &self.place else {
            return;
        };
        let ask = |bytes: &[u8], span: Range<usize>| {
            span.step_by(64).take(64).for_each(|at| prefetch(bytes, at));
        };
        match &resident.rows {
            Rows::Encoded(bytes) => ask(bytes, span.clone()),
            Rows::Plain(chunk) => (chunk.columns.iter().filter(|it| it.has_values()))
                .for_each(|column| ask(column.data(), column.span(span.clone()))),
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
    reservation: Arc<MemoryReservation>,
    /// Beyond this, rows are spilled even if the pool has room, which others will need.
    budget: usize,
    pages: Arc<Pages>,
}

impl Store {
    pub fn new(context: &TaskContext, budget: usize, pages: Arc<Pages>) -> Self {
        let consumer = MemoryConsumer::new("SaturationChaseExec[assignments]").with_can_spill(true);
        Self {
            lanes: Mutex::default(),
            reservation: Arc::new(consumer.register(context.memory_pool())),
            budget,
            pages,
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

    /// Adds rows that have no bucket.
    pub fn push_loose(&self, lane: Lane, chunk: Chunk) -> Result<()> {
        match chunk.rows() {
            0 => Ok(()),
            _ => self.push(lane, Sorted::whole(chunk, 0)),
        }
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
        let write = |writer: &mut PageWriter, pieces: &[Piece]| {
            for piece in pieces {
                if let Place::Memory(resident, span) = &piece.place {
                    resident.rows.encode(span.clone(), &mut writer.buffer);
                }
            }
            let rows = pieces.iter().map(Piece::rows).sum::<usize>();
            self.pages.metrics.spilled_rows.add(rows);
            Ok(Piece {
                bucket: pieces[0].bucket,
                rows: rows as u32,
                bytes: pieces.iter().map(Piece::bytes).sum(),
                place: Place::Disk(Box::new(writer.end_page()?)),
            })
        };
        // A bucket that holds most of the data is cut into pages too.
        let mut bytes = 0;
        let groups = pieces.chunk_by(|a, b| {
            bytes += a.bytes();
            let goes_on = a.bucket == b.bucket && bytes < PAGE_BYTES;
            bytes *= usize::from(goes_on);
            goes_on
        });
        let mut pages: Vec<Piece> =
            (self.pages).write(|writer| groups.map(|it| write(writer, it)).collect())?;
        self.lanes
            .lock()
            .entry(lane)
            .or_default()
            .spilled
            .append(&mut pages);
        Ok(true)
    }

    /// Visits the pieces of one lane.
    pub fn for_each_piece(&self, lane: Lane, visit: impl FnMut(&Piece)) {
        if let Some(contents) = self.lanes.lock().get(&lane) {
            contents
                .resident
                .iter()
                .chain(&contents.spilled)
                .for_each(visit);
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
