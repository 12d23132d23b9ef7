//! Reads what a task was sent.

use std::sync::Arc;

use arrow::buffer::Buffer;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use hashbrown::HashMap;
use tokio::sync::{Semaphore, mpsc};

use super::messages::ids_in;
use super::parcel::{self, Head, damaged};
use super::task::Task;
use crate::error::Result;
use crate::exec::blocking;
use crate::rows::Chunk;

/// One topic's parcels for a task's shards, in no order.
pub type Parcels = BoxStream<'static, Result<Buffer>>;

/// Messages are worked on in batches of about this many, if memory allows.
const BATCH: usize = 1 << 14;
/// Enough to work on while the next output of another machine is opened.
const BYTES_AHEAD: usize = 8 << 20;

impl Task {
    pub(super) async fn next_parcel(&self, parcels: &mut Parcels) -> Result<Option<Buffer>> {
        self.pause().await;
        parcels.try_next().await
    }

    pub(super) async fn next_chunk(&self, parcels: &mut Parcels) -> Result<Option<(Head, Chunk)>> {
        let Some(parcel) = self.next_parcel(parcels).await? else {
            return Ok(None);
        };
        let mut chunk = Chunk::default();
        Ok(Some((parcel::decode(&parcel, &mut chunk)?.0, chunk)))
    }

    pub(super) async fn next_messages(&self, parcels: &mut Parcels) -> Result<Option<Chunk>> {
        self.pause().await;
        let (mut chunk, enough) = (Chunk::default(), (self.memory / 8192).clamp(1, BATCH));
        while chunk.rows() < enough
            && let Some(parcel) = parcels.try_next().await?
        {
            parcel::decode(&parcel, &mut chunk)?;
        }
        Ok((chunk.rows() > 0).then_some(chunk))
    }

    /// Does `work` with each batch of messages on a thread of its own, while this one fetches the next
    /// and passes on what was sent. That is for a task which all others wait for.
    pub(super) async fn fold_messages<S: Send + 'static>(
        &self,
        mut parcels: Parcels,
        mut state: S,
        work: impl Fn(&mut S, Chunk) -> Result<()> + Send + 'static,
    ) -> Result<S> {
        let room = (self.memory / 16).clamp(1, BYTES_AHEAD);
        let (permits, reservation) = (Arc::new(Semaphore::new(room)), self.reservation("messages"));
        let (sender, mut receiver) = mpsc::unbounded_channel();
        let worked = blocking(move |_| {
            let mut batches = std::iter::from_fn(|| receiver.blocking_recv());
            batches.try_for_each(|(messages, _held)| work(&mut state, messages))?;
            Ok(state)
        });
        let fetched = async move {
            while let Some(messages) = self.next_messages(&mut parcels).await? {
                let (bytes, memory) = (messages.memory(), reservation.new_empty());
                memory.grow(bytes);
                let permit = Arc::clone(&permits).acquire_many_owned(bytes.min(room) as u32);
                if sender.send((messages, (memory, permit.await))).is_err() {
                    break;
                }
            }
            Ok(())
        };
        Ok(futures::try_join!(worked, fetched)?.0)
    }
}

/// The answer to each ticket of the rows that wait in a task's shards.
pub struct Answers {
    books: HashMap<u64, Vec<[u8; 16]>>,
    _reservation: MemoryReservation,
}

impl Answers {
    pub async fn read(task: &Task, mut parcels: Parcels) -> Result<Self> {
        let reservation = task.reservation("answers");
        let (mut books, mut count) = (HashMap::<u64, Vec<[u8; 16]>>::new(), 0);
        while let Some(answers) = task.next_messages(&mut parcels).await? {
            let [of_rows, tickets, labels] = &answers.columns[..] else {
                return Err(damaged());
            };
            let (of_rows, mut start) = (Vec::from_iter(ids_in(of_rows)), 0);
            for run in of_rows.chunk_by(u64::eq) {
                let (book, rows) = (books.entry(run[0]).or_default(), start..start + run.len());
                let tickets = Vec::from_iter(tickets.numbers::<u32>(rows.clone()));
                let end = tickets.iter().max().map_or(0, |&last| last as usize + 1);
                book.resize(book.len().max(end), [0; 16]);
                start = rows.end;
                for (ticket, &label) in tickets.into_iter().zip(&labels.values()[rows]) {
                    book[ticket as usize] = label;
                }
            }
            count += of_rows.len();
            task.reserve(&reservation, count * 24, "the labels of its rows")?;
        }
        if count != books.values().map(Vec::len).sum::<usize>() {
            return Err(damaged());
        }
        Ok(Self {
            books,
            _reservation: reservation,
        })
    }

    pub fn get(&self, book: u64, tickets: impl Iterator<Item = u32>) -> Result<Vec<[u8; 16]>> {
        let book = self.books.get(&book).map_or(&[][..], Vec::as_slice);
        let mut labels = Vec::with_capacity(tickets.size_hint().0);
        for ticket in tickets {
            labels.push(*book.get(ticket as usize).ok_or_else(damaged)?);
        }
        Ok(labels)
    }
}
