//! Denials. They change nothing, so they are matched once, when the unit has been chased.

use parking_lot::Mutex;

use super::body::Matcher;
use super::joins::Joins;
use crate::chase::instance::Instance;
use crate::chase::journal::Breach;
use crate::error::{Error, Result};

/// A search goes on for at least so many matches, and for a few times as many as there are facts.
/// A body can match all pairs of those, and one match is enough to fail.
const COUNTED: usize = 1 << 16;

/// The denials that have matches.
pub fn breaches(instance: &Instance) -> Result<Vec<Breach>> {
    let (mut joins, mut all) = (Joins::new(instance.stage), Vec::new());
    for (denial, rule) in instance.stage.rules.denials.iter().enumerate() {
        let mut matcher = Matcher::of_all(&rule.body);
        let most = COUNTED.max(4 * matcher.news(instance)) * rule.body.atoms.len();
        let found = Mutex::new(Vec::new());
        let search = matcher.for_each_new(instance, &mut joins, |(): &mut (), joins, matches| {
            let mut found = found.lock();
            for row in 0..matches.len() {
                found.extend(matches.facts.iter().map(|facts| facts[row]));
            }
            match found.len() > most {
                true => Err(Error::new("enough matches")),
                false => instance.check_memory(joins.memory() + found.capacity() * 4),
            }
        });
        let facts = found.into_inner();
        let has_more = facts.len() > most;
        if !has_more {
            search?;
        }
        all.extend((!facts.is_empty()).then_some(Breach {
            denial,
            facts,
            has_more,
        }));
    }
    Ok(all)
}
