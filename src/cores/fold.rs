//! Finds the core of facts that share unknowns.
//!
//! A *retraction* maps unknowns to values so that every fact becomes a fact, and leaves all those
//! images as they are. Each fact is tried once. If a retraction moves it, all that this moves is
//! removed, and what remains is again a universal solution. If none does, its unknowns are *pinned*:
//! they count as constants from then on. So most searches are short.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::select_unpredictable;

use super::facts::{BLANK, Fact, Facts, Rows, Value};
use crate::error::Result;
use crate::index::IndexVec;

/// The image of an unknown that has none yet.
const FREE: Value = Value::MAX;
/// The level of an image that no choice can change.
const GIVEN: u32 = u32::MAX;

/// What became of one table.
#[derive(Default)]
pub struct Folded {
    /// The numbers of rows.
    pub removed: Vec<u32>,
    /// A search that started from one of its rows ran out of its [`budget`].
    pub is_unfinished: bool,
}

/// The steps that the search for one retraction may take, which in general are exponentially many.
/// They grow with the `rows`, so that no block is given up for its size alone.
pub fn budget(rows: usize) -> usize {
    1_000_000 + 4 * rows
}

/// `is_free` tells which values are unknowns that may move. `check` fails if the work is cancelled.
pub fn fold(
    tables: Vec<Rows>,
    is_free: &[bool],
    budget: usize,
    check: &dyn Fn() -> Result<()>,
) -> Result<Vec<Folded>> {
    let mut folded = Vec::from_iter(tables.iter().map(|_| Folded::default()));
    let facts = Facts::new(tables, is_free.len());
    let image = |(value, &is_free)| (if is_free { FREE } else { value }, GIVEN);
    let mut search = Search {
        facts: &facts,
        images: (0..).zip(is_free).map(image).collect(),
        is_removed: facts.flags(),
        is_chosen: facts.flags(),
        choices: Vec::new(),
        trail: Vec::new(),
        steps: 0,
        budget,
    };
    let mut agenda = Agenda::new(facts.all().filter_map(|fact| search.turn(fact)));
    let mut neighbours = Vec::new();
    while let Some(fact) = agenda.pop() {
        if !search.is_open(fact) {
            continue;
        }
        check()?;
        let outcome = search.retract(fact);
        for moved in search.choices.iter().filter(|_| outcome == Outcome::Found) {
            search.is_removed[moved.fact] = true;
            folded[facts.table_of(moved.fact)]
                .removed
                .push(facts.number(moved.fact));
        }
        search.go_back(0);
        search.undo(0);
        match outcome {
            Outcome::Found => {}
            Outcome::None => {
                search.pin(fact, &mut neighbours);
                let turns = neighbours.drain(..).filter_map(|it| search.turn(it));
                agenda.sooner.extend(turns.map(Reverse));
            }
            Outcome::OutOfBudget => {
                folded[facts.table_of(fact)].is_unfinished = true;
                neighbours.push(fact);
                while let Some(fact) = neighbours.pop() {
                    search.pin(fact, &mut neighbours);
                }
            }
        }
    }
    Ok(folded)
}

/// The number of images that a fact may have, and the fact. Of facts that are alike, the last is
/// tried first and finds the first as its image, so no search wades through removed ones.
type Turn = (u32, Reverse<Fact>);

/// Facts with few possible images come first, since they settle their block cheaply.
struct Agenda {
    /// In descending order.
    waiting: Vec<Turn>,
    /// Those whose unknowns were pinned meanwhile, and which have fewer images now.
    sooner: BinaryHeap<Reverse<Turn>>,
}

impl Agenda {
    /// `turns` are in the order of their facts.
    fn new(turns: impl Iterator<Item = Turn>) -> Self {
        let mut waiting = Vec::from_iter(turns);
        waiting.sort_by_key(|turn| Reverse(turn.0));
        Self {
            waiting,
            sooner: BinaryHeap::new(),
        }
    }

    fn pop(&mut self) -> Option<Fact> {
        let (_, Reverse(fact)) = match (self.sooner.peek(), self.waiting.last()) {
            (Some(Reverse(sooner)), waiting) if waiting.is_none_or(|it| sooner < it) => {
                self.sooner.pop()?.0
            }
            _ => self.waiting.pop()?,
        };
        Some(fact)
    }
}

#[derive(PartialEq)]
enum Outcome {
    Found,
    None,
    OutOfBudget,
}

/// The choice of an image for one fact that has to move. Its *level* is its place among all.
struct Choice<'a> {
    fact: Fact,
    untried: &'a [Fact],
    /// The length of the trail before it.
    trail: usize,
    /// Where the search for the next fact that has to move goes on: see [`Search::next_moved`].
    cursor: (usize, usize),
    /// The earlier levels whose choices have ruled out an image. If none is left, only changing one
    /// of those can help.
    culprits: Vec<u32>,
}

struct Search<'a> {
    facts: &'a Facts,
    /// The image of each value, and the level that chose it.
    images: Vec<(Value, u32)>,
    is_removed: IndexVec<Fact, bool>,
    is_chosen: IndexVec<Fact, bool>,
    choices: Vec<Choice<'a>>,
    /// The unknowns that have got an image, in that order.
    trail: Vec<Value>,
    steps: usize,
    budget: usize,
}

impl<'a> Search<'a> {
    fn images_in(&self, fact: Fact) -> impl Iterator<Item = (Value, u32)> {
        let cells = self.facts.cells(fact).iter().filter(|&&it| it != BLANK);
        cells.map(|&value| self.images[value as usize])
    }

    fn is_open(&self, fact: Fact) -> bool {
        !self.is_removed[fact] && self.images_in(fact).any(|(image, _)| image == FREE)
    }

    /// The shortest list that has every image that `fact` can still get.
    fn shortest_list(&self, fact: Fact) -> &'a [Fact] {
        let mut shortest: &[Fact] = &[];
        for (image, _) in self.images_in(fact).filter(|&(image, _)| image != FREE) {
            let list = self.facts.with(image);
            let is_shorter = shortest.is_empty() | (list.len() < shortest.len());
            shortest = select_unpredictable(is_shorter, list, shortest);
        }
        shortest
    }

    fn turn(&self, fact: Fact) -> Option<Turn> {
        (self.is_open(fact)).then(|| (self.shortest_list(fact).len() as u32, Reverse(fact)))
    }

    /// Pins the unknowns of `fact`, and adds the facts that have one of those to `neighbours`.
    fn pin(&mut self, fact: Fact, neighbours: &mut Vec<Fact>) {
        for &value in self.facts.cells(fact) {
            if value != BLANK && self.images[value as usize].0 == FREE {
                self.images[value as usize] = (value, GIVEN);
                neighbours.extend(
                    self.facts
                        .with(value)
                        .iter()
                        .filter(|&&it| !self.is_removed[it]),
                );
            }
        }
    }

    /// Looks for a retraction that moves `fact`. If there is one, `choices` has all that it moves.
    fn retract(&mut self, fact: Fact) -> Outcome {
        if self.shortest_list(fact) == [fact] {
            return Outcome::None;
        }
        self.steps = 0;
        self.open_choice(fact, (0, 0));
        while self.steps < self.budget {
            let level = self.choices.len() - 1;
            self.undo(self.choices[level].trail);
            let choice = &mut self.choices[level];
            let Some((&image, rest)) = choice.untried.split_first() else {
                let mut culprits = std::mem::take(&mut choice.culprits);
                self.steps += culprits.len();
                culprits.sort_unstable();
                culprits.dedup();
                let Some(latest) = culprits.pop() else {
                    return Outcome::None;
                };
                self.go_back(latest as usize + 1);
                self.choices[latest as usize].culprits.extend(culprits);
                continue;
            };
            choice.untried = rest;
            self.steps += 1;
            let (fact, cursor) = (choice.fact, choice.cursor);
            if image == fact || self.is_removed[image] {
                continue;
            }
            match self.map(fact, image, level as u32) {
                Ok(()) => match self.next_moved(cursor) {
                    Some((next, cursor)) => self.open_choice(next, cursor),
                    None => return Outcome::Found,
                },
                Err(culprit) if culprit < level as u32 => {
                    self.choices[level].culprits.push(culprit)
                }
                Err(_) => {}
            }
        }
        Outcome::OutOfBudget
    }

    fn open_choice(&mut self, fact: Fact, cursor: (usize, usize)) {
        let (list, peers) = (self.shortest_list(fact), self.facts.peers(fact));
        let [start, end] =
            [peers.start, peers.end].map(|bound| list.partition_point(|&it| it < bound));
        let chosen = self
            .images_in(fact)
            .filter(|&(image, level)| image != FREE && level != GIVEN);
        let culprits = chosen.map(|(_, level)| level).collect();
        self.is_chosen[fact] = true;
        self.choices.push(Choice {
            fact,
            untried: &list[start..end],
            trail: self.trail.len(),
            cursor,
            culprits,
        });
    }

    /// The next fact that has a moved unknown and no image. `cursor` is a place in the trail, and one
    /// in that unknown's list.
    fn next_moved(
        &mut self,
        (mut at, mut skipped): (usize, usize),
    ) -> Option<(Fact, (usize, usize))> {
        while let Some(&value) = self.trail.get(at) {
            if self.images[value as usize].0 != value {
                for &fact in &self.facts.with(value)[skipped..] {
                    (skipped, self.steps) = (skipped + 1, self.steps + 1);
                    if !self.is_removed[fact] && !self.is_chosen[fact] {
                        return Some((fact, (at, skipped)));
                    }
                }
            }
            (at, skipped) = (at + 1, 0);
        }
        None
    }

    /// Sends the cells of `fact` to those of `image`, which stay. Fails with the level that forbids it.
    fn map(&mut self, fact: Fact, image: Fact, level: u32) -> Result<(), u32> {
        let facts = self.facts;
        for (&from, &to) in facts.cells(fact).iter().zip(facts.cells(image)) {
            match (from, to) {
                (BLANK, BLANK) => {}
                (_, BLANK) => return Err(GIVEN),
                (BLANK, _) => self.assign(to, to, level)?,
                _ => {
                    self.assign(from, to, level)?;
                    self.assign(to, to, level)?;
                }
            }
        }
        Ok(())
    }

    fn assign(&mut self, value: Value, image: Value, level: u32) -> Result<(), u32> {
        match self.images[value as usize] {
            (FREE, _) => {
                self.images[value as usize] = (image, level);
                self.trail.push(value);
                Ok(())
            }
            (earlier, _) if earlier == image => Ok(()),
            (_, level) => Err(level),
        }
    }

    /// Drops all but the first `count` choices.
    fn go_back(&mut self, count: usize) {
        for choice in self.choices.drain(count..) {
            self.is_chosen[choice.fact] = false;
        }
    }

    /// Takes back all but the first `count` images.
    fn undo(&mut self, count: usize) {
        for value in self.trail.drain(count..) {
            self.images[value as usize] = (FREE, GIVEN);
        }
    }
}
