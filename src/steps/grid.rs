//! Addresses. A parcel has a *topic*, which says what is in it, and one of the run's shards.

use serde::{Deserialize, Serialize};

use crate::analysis::SharedId;
use crate::index::{Idx, each};
use crate::rows::bytes::GOLDEN;

pub const MOST_SHARD_BITS: u32 = 16;

/// Each byte with its bits in reverse. Every message needs that, and x86 has no instruction for it.
static REVERSED: [u8; 256] = {
    let (mut all, mut byte) = ([0; 256], 0);
    while byte < all.len() {
        all[byte] = (byte as u8).reverse_bits();
        byte += 1;
    }
    all
};

/// What one search connects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Ids {
    /// The handles of a shared class.
    Shared(SharedId),
    /// The current wave's assignments that have several link keys.
    Sets,
}

/// Why rows ask about an id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reason {
    /// For the label that it has when this wave starts.
    Wave(usize),
    /// For its Saturation Set.
    Set,
    /// For its final label.
    Result,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// Comes first, so that a receipt has the address 0.
    Receipts,
    /// What the plan yields.
    Results,
    /// Finished rows that lack their final labels.
    Waiting,
    /// Assignments of which many may be equal but for their ids.
    Repeats,
    /// Link-key hashes, each with the id of its assignment.
    Links,
    /// Assignments that have asked for their sets.
    Linked,
    /// A wave's assignments that have no bucket yet.
    Parked(usize),
    /// A wave's assignments in their buckets.
    Routed(usize),
    Equalities(Ids),
    Offers(Ids),
    /// What a home has found so far, for its next round or search.
    KeptEqualities(Ids),
    KeptOffers(Ids),
    Requests(Ids, Reason),
    Answers(Reason),
}

/// What all tasks of a run must agree on to address each other.
///
/// An *id* is a number that a *sender* has counted out, above the number of that sender. A sender's
/// numbers come in *pages*, and each *row* of pages has one for every shard.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Grid {
    /// At least 1.
    pub shard_bits: u32,
    pub page_bits: u32,
    pub sender_bits: u32,
    pub waves: usize,
    pub classes: usize,
}

impl Grid {
    pub fn shards(&self) -> u32 {
        1 << self.shard_bits
    }

    /// In ascending order. An address is a place in this list, above a shard.
    pub fn topics(&self) -> Vec<Topic> {
        use Topic::*;
        let reasons = || (0..self.waves).map(Reason::Wave).chain([Reason::Result]);
        let mut topics = vec![Receipts, Results, Waiting, Repeats, Links, Linked];
        topics.extend((0..self.waves).flat_map(|wave| [Parked(wave), Routed(wave)]));
        topics.extend(reasons().chain([Reason::Set]).map(Answers));
        topics.extend([Equalities, KeptEqualities].map(|topic| topic(Ids::Sets)));
        topics.push(Requests(Ids::Sets, Reason::Set));
        for ids in each(SharedId(0)..SharedId::new(self.classes)).map(Ids::Shared) {
            topics.extend([Equalities, Offers, KeptEqualities, KeptOffers].map(|topic| topic(ids)));
            topics.extend(reasons().map(|reason| Requests(ids, reason)));
        }
        topics.sort_unstable();
        topics
    }

    #[inline]
    pub fn id(&self, sender: u32, number: u32) -> u64 {
        u64::from(number) << self.sender_bits | u64::from(sender)
    }

    /// The sender of an id, and its number.
    #[inline]
    pub fn split(&self, id: u64) -> (u32, u32) {
        let sender = id & !(u64::MAX << self.sender_bits);
        (sender as u32, (id >> self.sender_bits) as u32)
    }

    #[inline]
    pub fn row(&self, number: u32) -> u32 {
        number >> (self.page_bits + self.shard_bits)
    }

    /// Pointers between ids lead to lower shards, so a chain must not pass the shards in order. With
    /// the bits reversed, one that follows the order of the source rows is halved in each round.
    #[inline]
    pub fn shard_of(&self, id: u64) -> u32 {
        let (sender, number) = self.split(id);
        self.reversed(number >> self.page_bits) ^ self.scramble(sender, self.row(number))
    }

    /// The first number of the page that a row has in a shard.
    pub fn page_start(&self, sender: u32, row: u32, shard: u32) -> u32 {
        let page = self.reversed(shard ^ self.scramble(sender, row));
        (row << self.shard_bits | page) << self.page_bits
    }

    /// The shard whose bits are the last of `number`, in reverse.
    #[inline]
    pub fn reversed(&self, number: u32) -> u32 {
        let [low, high, ..] = number.to_le_bytes().map(|it| REVERSED[usize::from(it)]);
        u32::from(u16::from_be_bytes([low, high])) >> (MOST_SHARD_BITS - self.shard_bits)
    }

    #[inline]
    fn scramble(&self, sender: u32, row: u32) -> u32 {
        let hash = (u64::from(sender) << 32 | u64::from(row)).wrapping_mul(GOLDEN);
        self.shard_of_hash((hash ^ hash >> 32).wrapping_mul(GOLDEN))
    }

    #[inline]
    pub fn shard_of_hash(&self, hash: u64) -> u32 {
        (hash >> (u64::BITS - self.shard_bits)) as u32
    }
}
