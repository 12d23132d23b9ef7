//! The driver's list of parcels that were sent and are yet to be read.

use std::collections::BTreeMap;
use std::ops::Range;

use super::grid::Topic;
use super::runner::Order;
use super::task::Work;

pub const ALL: Range<u32> = 0..u32::MAX;

/// For each topic and shard, where its parcels are and how large.
pub struct Mailbox<P>(BTreeMap<(Topic, u32), Vec<(P, usize)>>);

impl<P: Clone> Mailbox<P> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn add(&mut self, topic: Topic, shard: u32, place: P, bytes: usize) {
        (self.0.entry((topic, shard)).or_default()).push((place, bytes));
    }

    fn list(&self, topic: Topic, shards: &Range<u32>) -> impl Iterator<Item = (u32, &P, usize)> {
        let lists = self.0.range((topic, shards.start)..(topic, shards.end));
        lists.flat_map(|(&(_, shard), list)| list.iter().map(move |it| (shard, &it.0, it.1)))
    }

    pub fn has(&self, topic: Topic, shards: &Range<u32>) -> bool {
        self.list(topic, shards).next().is_some()
    }

    pub fn bytes(&self, topic: Topic) -> usize {
        self.list(topic, &ALL).map(|it| it.2).sum()
    }

    pub fn places(&self, topic: Topic) -> Vec<P> {
        self.list(topic, &ALL).map(|it| it.1.clone()).collect()
    }

    pub fn remove(&mut self, topic: Topic, shards: &Range<u32>) {
        let keys = (topic, shards.start)..(topic, shards.end);
        self.0.extract_if(keys, |_, _| true).for_each(drop);
    }

    pub fn append(&mut self, other: Self) {
        for (address, list) in other.0 {
            self.0.entry(address).or_default().extend(list);
        }
    }

    pub fn copy(&mut self, other: &Self, topic: Topic) {
        self.copy_as(other, topic, topic);
    }

    pub fn copy_as(&mut self, other: &Self, from: Topic, to: Topic) {
        for (shard, place, bytes) in other.list(from, &ALL) {
            self.add(to, shard, place.clone(), bytes);
        }
    }

    /// An order that has an input for each list of topics. It has no number yet.
    pub fn order(&self, work: Work, inputs: &[Vec<Topic>], shards: &Range<u32>) -> Order<P> {
        let mut bytes = 0;
        let input = |topics: &Vec<Topic>| {
            let all = topics.iter().flat_map(|&topic| self.list(topic, shards));
            let all = all.inspect(|it| bytes += it.2);
            all.map(|it| it.1.clone()).collect()
        };
        Order {
            number: 0,
            work,
            inputs: inputs.iter().map(input).collect(),
            bytes,
        }
    }

    /// Cuts the shards that have parcels of these topics into ranges of about `most` bytes.
    pub fn cut(&self, topics: &[Topic], most: usize) -> Vec<Range<u32>> {
        let mut sizes = BTreeMap::<u32, usize>::new();
        for (shard, _, bytes) in topics.iter().flat_map(|&topic| self.list(topic, &ALL)) {
            *sizes.entry(shard).or_default() += bytes;
        }
        let (mut ranges, mut held) = (Vec::<Range<u32>>::new(), 0);
        for (shard, bytes) in sizes {
            held += bytes;
            match ranges.last_mut() {
                Some(last) if held <= most + most / 8 => last.end = shard + 1,
                _ => {
                    ranges.push(shard..shard + 1);
                    held = bytes;
                }
            }
        }
        ranges
    }
}
