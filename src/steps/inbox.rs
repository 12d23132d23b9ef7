//! Reads what a task was sent.

use arrow::buffer::Buffer;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use hashbrown::HashMap;

use super::messages::ids_in;
use super::parcel::{self, Head, damaged};
use super::task::Task;
use crate::error::Result;
use crate::rows::Chunk;

/// One topic's parcels for a task's shards, in no order.
pub type Parcels = BoxStream<'static, Result<Buffer>>;

/// Messages are worked on in batches of about this many.
const BATCH: usize = 1 << 13;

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
        let mut chunk = Chunk::default();
        while chunk.rows() < BATCH
            && let Some(parcel) = parcels.try_next().await?
        {
            parcel::decode(&parcel, &mut chunk)?;
        }
        Ok((chunk.rows() > 0).then_some(chunk))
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
