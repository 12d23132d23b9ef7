//! Gives out tickets. Rows that wait for answers go to each shard in turn, and the task has a *book*
//! of tickets for each.

use std::collections::BTreeMap;

use super::grid::{Grid, Ids, MOST_SHARD_BITS, Reason};
use super::messages;
use crate::rows::bytes::GOLDEN;
use crate::rows::{Chunk, NONE, warm};

/// A row that waits weighs this many times less than a ticket, whose answer is held in memory.
const ROWS_PER_TICKET: usize = 4;

pub struct Desk {
    task: u32,
    shard: u32,
    shards: u32,
    issued: BTreeMap<(Reason, u32), u32>,
    /// The tickets and rows that have gone to that shard in this turn, and the tickets that end it.
    tickets: usize,
    rows: usize,
    turn: usize,
    /// The ticket that each id has got in this turn, in classes whose ids are all below `few`. The
    /// facts of a star schema have the same ids over and over.
    remembered: BTreeMap<Ids, Vec<u32>>,
    few: usize,
}

pub fn shard_of_book(book: u64) -> u32 {
    book as u32 % (1 << MOST_SHARD_BITS)
}

impl Desk {
    pub fn new(task: u32, grid: Grid, memory: usize) -> Self {
        Self {
            task,
            // The tasks of a step start far apart, so that few of their turns fall on one shard.
            shard: grid.reversed(task),
            shards: grid.shards(),
            issued: BTreeMap::new(),
            tickets: 0,
            rows: 0,
            turn: (memory / 384).min(1 << 19),
            remembered: BTreeMap::new(),
            few: (memory / 128).min(1 << 22),
        }
    }

    /// The book that the next tickets come from.
    pub fn book(&self) -> u64 {
        u64::from(self.task) << MOST_SHARD_BITS | u64::from(self.shard)
    }

    /// A ticket for each id, and a request for each new ticket.
    pub fn ask(&mut self, ids: Ids, reason: Reason, asked: &[u64]) -> (Vec<u32>, Chunk) {
        let (book, mut new) = (self.book(), Vec::with_capacity(asked.len()));
        let issued = self.issued.entry((reason, self.shard)).or_default();
        let first = *issued;
        let mut issue = |id: u64| {
            new.push(id);
            first + new.len() as u32 - 1
        };
        let others = self.remembered.iter().filter(|it| *it.0 != ids);
        let room = self.few.saturating_sub(others.map(|it| it.1.len()).sum());
        let end = asked.iter().max().map_or(0, |&id| id as usize + 1);
        let tickets = if reason == Reason::Result && end <= room {
            let known = self.remembered.entry(ids).or_default();
            known.resize(known.len().max(end), NONE);
            warm(asked.iter().map(|&id| known[id as usize]));
            Vec::from_iter(asked.iter().map(|&id| {
                let ticket = &mut known[id as usize];
                if *ticket == NONE {
                    *ticket = issue(id);
                }
                *ticket
            }))
        } else {
            // An id that many rows of one batch have is asked about once.
            let mut recent = [(u64::MAX, 0); 1 << 10];
            Vec::from_iter(asked.iter().map(|&id| {
                let entry = &mut recent[(id.wrapping_mul(GOLDEN) >> 54) as usize];
                if entry.0 != id {
                    *entry = (id, issue(id));
                }
                entry.1
            }))
        };
        *issued += new.len() as u32;
        self.tickets += new.len();
        (tickets, messages::requests(&new, book, first))
    }

    /// The shard where these many rows are to wait, with the tickets that they were just given.
    pub fn park(&mut self, rows: usize) -> u32 {
        let current = self.shard;
        self.rows += rows;
        if self.tickets.max(self.rows / ROWS_PER_TICKET) >= self.turn {
            (self.shard, self.tickets, self.rows) = ((current + 1) % self.shards, 0, 0);
            self.remembered.clear();
        }
        current
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::SharedId;

    #[test]
    fn an_id_is_asked_about_once_in_each_turn() {
        let grid = Grid {
            shard_bits: 2,
            page_bits: 0,
            sender_bits: 2,
            waves: 1,
            classes: 1,
        };
        let (mut desk, ids) = (Desk::new(1, grid, 1 << 20), Ids::Shared(SharedId(0)));
        desk.turn = 3;
        let mut ask = |asked: &[u64]| {
            let (tickets, requests) = desk.ask(ids, Reason::Result, asked);
            (tickets, requests.rows(), desk.park(asked.len()))
        };
        assert_eq!(ask(&[7, 3, 7]), (vec![0, 1, 0], 2, 2));
        assert_eq!(ask(&[3, 9]), (vec![1, 2], 1, 2));
        assert_eq!(ask(&[9]), (vec![0], 1, 3));
        assert_eq!(ask(&[1 << 40, 1 << 40]), (vec![1, 1], 1, 3));
    }
}
