//! The search for connected ids, in rounds. It is a union-find whose parts are in different homes.
//!
//! An equality goes to the home of its higher id. If the other id is there too, the two are united.
//! If not, it becomes the pointer of the first one's set. A set that gets a second pointer keeps the
//! lower, and sends an equality between the two to a lower home. That is the small-star step of
//! Kiveris et al. (2014). Offers follow the pointers down, and so do requests once no equality can
//! arrive any more. The set that has no pointer knows the label, and answers.
//!
//! ```text
//!            home 2             home 1            home 0
//! round 1    c = a, c = b
//!            c ─► a
//! round 2    who is c?          b = a
//!                               b ─► a
//! round 3                                         who is a? It is answered here.
//! ```
//!
//! Messages only go down, and each to a random one of the homes below. So the rounds grow with the
//! logarithm of the number of homes that a component spans, and never exceed twice their number.

use std::ops::Range;

use super::connect::Round;
use super::driver::Driver;
use super::grid::{Ids, Reason, Topic};
use super::home::homes;
use super::mailbox::{ALL, Mailbox};
use super::runner::{Order, Runner};
use super::task::Work;
use crate::error::Result;

pub struct Search {
    ids: Ids,
    /// The requests that it answers.
    reasons: Vec<Reason>,
    reports: bool,
    /// A later search may connect the same ids.
    is_repeated: bool,
    /// Each with whether it has yet to report its sizes.
    homes: Vec<(Range<u32>, bool)>,
    may_decline: bool,
}

impl Search {
    pub fn new(ids: Ids, reasons: Vec<Reason>, reports: bool, is_repeated: bool) -> Self {
        Self {
            ids,
            reasons,
            reports,
            is_repeated,
            homes: Vec::new(),
            may_decline: false,
        }
    }

    fn requests(&self) -> Vec<Topic> {
        let topic = |&reason: &Reason| Topic::Requests(self.ids, reason);
        self.reasons.iter().map(topic).collect()
    }

    fn may_sum_offers(&self) -> bool {
        self.is_repeated && self.homes.len() == 1
    }

    /// The tasks of the next round. What they use up is taken out of `mail`.
    fn orders<P: Clone>(&mut self, mail: &mut Mailbox<P>, counts: &[u32]) -> Vec<Order<P>> {
        let (ids, requests, mut orders) = (self.ids, self.requests(), Vec::new());
        let news = [Topic::Equalities(ids), Topic::Offers(ids)];
        let kept = [Topic::KeptEqualities(ids), Topic::KeptOffers(ids)];
        let width = self.homes.first().map_or(1, |home| home.0.end);
        let may_sum_offers = self.may_sum_offers();
        // No higher home has news, so none will come.
        let mut is_final = true;
        for (shards, unreported) in self.homes.iter_mut().rev() {
            let has_news = news.iter().any(|&topic| mail.has(topic, shards));
            let is_asked = requests.iter().any(|&topic| mail.has(topic, shards));
            if !(has_news || (is_final && (is_asked || *unreported))) {
                continue;
            }
            let answered = if is_final { requests.len() } else { 0 };
            let round = Round {
                ids,
                shards: shards.clone(),
                width,
                counts: counts.to_vec(),
                reasons: self.reasons[..answered].to_vec(),
                keeps: has_news && !orders.is_empty(),
                may_sum_offers,
                reports: is_final && std::mem::take(unreported),
                may_decline: self.may_decline,
            };
            let mut inputs = vec![vec![kept[0], news[0]], vec![kept[1], news[1]]];
            inputs.extend(requests[..answered].iter().map(|&topic| vec![topic]));
            orders.push(mail.order(Work::Connect(round), &inputs, shards));
            let replaced = if has_news { &kept[..] } else { &[] };
            for &topic in news.iter().chain(&requests[..answered]).chain(replaced) {
                mail.remove(topic, shards);
            }
            is_final &= !has_news;
        }
        orders
    }
}

impl<R: Runner> Driver<'_, R> {
    /// Runs the searches side by side, and leaves their answers in the mailbox. The equalities and
    /// offers, or their sums, stay there, since a later wave may add to them.
    pub(super) async fn connect(
        &mut self,
        activity: &'static str,
        mut searches: Vec<Search>,
    ) -> Result<()> {
        let mut mail = Mailbox::new();
        for search in &mut searches {
            self.start(search, &mut mail, self.limits.hopeful_ids());
        }
        for round in 1.. {
            let mut orders = Vec::new();
            for search in &mut searches {
                orders.extend(search.orders(&mut mail, self.counts_of(search.ids)));
            }
            if orders.is_empty() {
                break;
            }
            let (receipts, sent) = self.run(activity, Some(round), orders).await?;
            mail.append(sent);
            for search in &mut searches {
                if receipts.iter().any(|it| it.declined == Some(search.ids)) {
                    self.start(search, &mut mail, 0);
                }
            }
        }
        for search in searches {
            let (offers, sums) = (Topic::Offers(search.ids), Topic::KeptOffers(search.ids));
            if search.may_sum_offers() && mail.has(sums, &ALL) {
                self.mailbox.remove(offers, &ALL);
                self.mailbox.copy_as(&mail, sums, offers);
            }
            for &reason in &search.reasons {
                (self.mailbox).remove(Topic::Requests(search.ids, reason), &ALL);
                self.mailbox.copy(&mail, Topic::Answers(reason));
                mail.remove(Topic::Answers(reason), &ALL);
            }
        }
        Ok(())
    }

    fn counts_of(&self, ids: Ids) -> &[u32] {
        self.counts.get(&ids).map_or(&[], Vec::as_slice)
    }

    /// One home is tried if the ids are at most `hopeful`.
    fn start(&self, search: &mut Search, mail: &mut Mailbox<R::Place>, hopeful: usize) {
        let (ids, counts) = (search.ids, self.counts_of(search.ids));
        let mut chosen = homes(self.grid, counts, self.limits.ids());
        let alone = homes(self.grid, counts, hopeful);
        search.may_decline = chosen.len() > 1 && alone.len() == 1;
        if search.may_decline {
            chosen = alone;
        }
        search.homes = chosen.into_iter().map(|it| (it, search.reports)).collect();
        let news = [Topic::Equalities(ids), Topic::Offers(ids)];
        for topic in news.into_iter().chain(search.requests()) {
            mail.copy(&self.mailbox, topic);
        }
    }
}
