//! Gathers what a task sends into batches of addressed parcels.

use std::collections::BTreeMap;
use std::hint::select_unpredictable;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, LargeBinaryArray, RecordBatch, UInt32Array};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::channel::mpsc::UnboundedSender;

use super::desk::{self, Desk};
use super::grid::{Grid, Ids, Reason, Topic};
use super::messages::{self, ids_in};
use super::parcel::{Head, push_frame};
use crate::analysis::RouteId;
use crate::error::Result;
use crate::rows::{BUCKETS, Chunk, Share};

pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("address", DataType::UInt32, false),
        Field::new("parcel", DataType::LargeBinary, false),
    ]))
});

/// The parcels in a batch of [`SCHEMA`].
pub fn parcels_in(batch: &RecordBatch) -> Vec<Buffer> {
    let parcels = batch.column(1).as_binary::<i64>();
    let parcel = |row: usize| {
        let (start, len) = (parcels.value_offsets()[row], parcels.value_length(row));
        (parcels.values()).slice_with_length(start as usize, len as usize)
    };
    (0..parcels.len()).map(parcel).collect()
}

pub struct Outbox {
    grid: Grid,
    topics: Vec<Topic>,
    /// The task pauses often enough for its reader to keep this empty.
    batches: UnboundedSender<RecordBatch>,
    parcels: Batch,
    most_bytes: usize,
    messages: BTreeMap<Topic, Chunk>,
    message_count: usize,
    most_messages: usize,
    /// During a search, a message about an id goes to the first shard of its home, which then has
    /// fewer parcels to fetch.
    pub home_width: u32,
    desk: Desk,
}

#[derive(Default)]
struct Batch {
    addresses: Vec<u32>,
    lengths: Vec<usize>,
    bytes: Vec<u8>,
}

impl Outbox {
    pub fn new(
        grid: Grid,
        task: u32,
        memory: usize,
        batches: UnboundedSender<RecordBatch>,
    ) -> Self {
        Self {
            grid,
            topics: grid.topics(),
            batches,
            parcels: Batch::default(),
            most_bytes: (memory / 64).min(1 << 20),
            messages: BTreeMap::new(),
            message_count: 0,
            most_messages: (memory / 1024).clamp(256, 1 << 16),
            home_width: 1,
            desk: Desk::new(task, grid, memory),
        }
    }

    /// Sends what `write` appends as one parcel.
    pub fn send(
        &mut self,
        topic: Topic,
        shard: u32,
        write: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (parcels, place) = (
            &mut self.parcels,
            self.topics.partition_point(|it| *it < topic),
        );
        debug_assert_eq!(self.topics[place], topic);
        let start = parcels.bytes.len();
        write(&mut parcels.bytes)?;
        parcels.lengths.push(parcels.bytes.len() - start);
        (parcels.addresses).push((place as u32) << self.grid.shard_bits | shard);
        if parcels.bytes.len() >= self.most_bytes {
            self.flush_parcels()?;
            self.parcels.bytes.reserve(self.most_bytes / 4 * 5);
        }
        Ok(())
    }

    /// Sends a chunk that is all in one bucket.
    pub fn send_whole(
        &mut self,
        topic: Topic,
        shard: u32,
        head: Head,
        chunk: &Chunk,
    ) -> Result<()> {
        self.send(topic, shard, |out| {
            head.write(out);
            push_frame(0, chunk.rows() as u32, out, |out| {
                chunk.encode(0..chunk.rows(), out)
            });
            Ok(())
        })
    }

    /// Sends each assignment to the bucket of its hash. There are at least as many as shards.
    pub fn route(&mut self, wave: usize, id: RouteId, chunk: &Chunk, hashes: &[u64]) -> Result<()> {
        let bits = BUCKETS.ilog2().max(self.grid.shard_bits);
        let buckets = hashes
            .iter()
            .map(|hash| (hash >> (u64::BITS - bits)) as u32);
        let (topic, shift) = (Topic::Routed(wave), bits - self.grid.shard_bits);
        self.scatter(topic, Head::of(id), chunk, buckets.collect(), shift)
    }

    /// Sends each row to the shard of its hash.
    pub fn spread(
        &mut self,
        topic: Topic,
        id: RouteId,
        chunk: &Chunk,
        hashes: &[u64],
    ) -> Result<()> {
        let grid = self.grid;
        let shards = hashes.iter().map(|&hash| grid.shard_of_hash(hash));
        self.scatter(topic, Head::of(id), chunk, shards.collect(), 0)
    }

    /// A bucket's shard is its number without the last `shift` bits.
    fn scatter(
        &mut self,
        topic: Topic,
        head: Head,
        chunk: &Chunk,
        buckets: Vec<u32>,
        shift: u32,
    ) -> Result<()> {
        let place = |bucket: u32| (bucket as usize % BUCKETS) as u16;
        let mut send = |first: usize, chunk: &Chunk, places: &[u16]| {
            let mut counts = [0; BUCKETS];
            (places.iter()).for_each(|&place| counts[usize::from(place) % BUCKETS] += 1);
            let (bytes, shares) = chunk.scatter(places, &counts);
            let shard = |share: &Share| (first as u32 + share.bucket) >> shift;
            for shares in shares.chunk_by(|a, b| shard(a) == shard(b)) {
                self.send(topic, shard(&shares[0]), |out| {
                    head.write(out);
                    for share in shares {
                        push_frame(first as u32 + share.bucket, share.rows, out, |out| {
                            out.extend_from_slice(&bytes[share.span.clone()])
                        });
                    }
                    Ok(())
                })?;
            }
            Ok(())
        };
        let groups = (buckets.iter().max()).map_or(0, |&last| last as usize / BUCKETS + 1);
        if groups == 1 {
            return send(0, chunk, &Vec::from_iter(buckets.into_iter().map(place)));
        }
        // A chunk is only scattered over so many buckets at a time.
        let mut rows = vec![Vec::new(); groups];
        ((0..).zip(&buckets)).for_each(|(row, &it)| rows[it as usize / BUCKETS].push(row));
        for (group, rows) in rows.iter().enumerate().filter(|it| !it.1.is_empty()) {
            let places = Vec::from_iter(rows.iter().map(|&row: &u32| place(buckets[row as usize])));
            send(group * BUCKETS, &chunk.take(rows), &places)?;
        }
        Ok(())
    }

    /// Sends a batch of [`messages`].
    pub fn tell(&mut self, topic: Topic, messages: &Chunk) -> Result<()> {
        if messages.rows() > 0 {
            (self.messages.entry(topic).or_default()).extend(messages, 0..messages.rows());
            self.message_count += messages.rows();
        }
        match self.message_count < self.most_messages {
            true => Ok(()),
            false => self.flush_messages(),
        }
    }

    /// Tells the home of the higher of each two ids that they are one.
    pub fn equate(&mut self, ids: Ids, pairs: impl Iterator<Item = [u64; 2]>) -> Result<()> {
        // Callers look their ids up, and a loop that does nothing else keeps most misses in flight.
        let mut pairs = Vec::from_iter(pairs);
        pairs.retain(|[a, b]| a != b);
        for pair in &mut pairs {
            let ([a, b], grid) = (*pair, &self.grid);
            *pair = select_unpredictable(grid.shard_of(a) >= grid.shard_of(b), [a, b], [b, a]);
        }
        self.tell(Topic::Equalities(ids), &messages::pairs(&pairs))
    }

    /// Returns a ticket for each id. The rows that hold them must be the next to be parked.
    pub fn ask(
        &mut self,
        ids: Ids,
        reason: Reason,
        asked: impl Iterator<Item = u64>,
    ) -> Result<Vec<u32>> {
        let (tickets, requests) = self.desk.ask(ids, reason, &Vec::from_iter(asked));
        self.tell(Topic::Requests(ids, reason), &requests)?;
        Ok(tickets)
    }

    /// The book of the tickets that these many rows were just given, and the shard where they wait.
    pub fn park(&mut self, rows: usize) -> (u64, u32) {
        (self.desk.book(), self.desk.park(rows))
    }

    pub fn park_assignments(&mut self, topic: Topic, route: RouteId, chunk: &Chunk) -> Result<()> {
        let (book, shard) = self.park(chunk.rows());
        self.send_whole(topic, shard, Head { route, book }, chunk)
    }

    fn flush_messages(&mut self) -> Result<()> {
        self.message_count = 0;
        let (grid, width) = (self.grid, self.home_width);
        for (topic, messages) in std::mem::take(&mut self.messages) {
            let addressees = ids_in(&messages.columns[0]);
            let shards = match topic {
                Topic::Answers(_) => addressees.map(desk::shard_of_book).collect(),
                Topic::Links => addressees.map(|it| grid.shard_of_hash(it)).collect(),
                _ if width == 1 => addressees.map(|it| grid.shard_of(it)).collect(),
                _ => (addressees.map(|it| grid.shard_of(it) / width * width)).collect(),
            };
            self.scatter(topic, Head::default(), &messages, shards, 0)?;
        }
        Ok(())
    }

    fn flush_parcels(&mut self) -> Result<()> {
        let mut batch = std::mem::take(&mut self.parcels);
        if batch.addresses.is_empty() {
            return Ok(());
        }
        // A shuffle writer counts the spare capacity too, and would spill sooner.
        batch.bytes.shrink_to_fit();
        let offsets = OffsetBuffer::from_lengths(batch.lengths);
        let parcels = Arc::new(LargeBinaryArray::try_new(
            offsets,
            batch.bytes.into(),
            None,
        )?);
        let addresses = Arc::new(UInt32Array::from(batch.addresses));
        let batch = RecordBatch::try_new(Arc::clone(&SCHEMA), vec![addresses, parcels])?;
        // Without a reader, the task is about to be dropped.
        _ = self.batches.unbounded_send(batch);
        Ok(())
    }

    pub fn close(&mut self) -> Result<()> {
        self.flush_messages()?;
        self.flush_parcels()?;
        self.batches.close_channel();
        Ok(())
    }
}
