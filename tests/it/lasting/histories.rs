//! Seeded histories of many nights, against a plain implementation of the three rules.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use datafusion_chase::ChaseSession;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Nights, STITCH};
use crate::support::{Setup, rows};

/// Households are behind customers, and have anchors of their own too.
const DEFINITIONS: &str = "
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
    CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, household_id SURROGATE);
    CREATE TARGET TABLE home (street VARCHAR PRIMARY KEY, household_id SURROGATE);
    CREATE MAPPING stitch AS FOR EACH link EXISTS c, h
      INSERT INTO identity VALUES (a, c) INSERT INTO identity VALUES (b, c)
      INSERT INTO customer VALUES (c, h);
    CREATE MAPPING homes AS FOR EACH (SELECT * FROM link WHERE street <> '') EXISTS c, h
      INSERT INTO identity VALUES (a, c) INSERT INTO customer VALUES (c, h)
      INSERT INTO home VALUES (street, h);";

/// From each key to the id or label that it determines.
type Anchors = BTreeMap<String, String>;

async fn anchors(session: &ChaseSession, table: &str) -> Anchors {
    let rows = rows(session, &format!("SELECT * FROM {table}")).await;
    let pairs = rows.iter().filter_map(|row| row.split_once('|'));
    pairs.map(|(a, b)| (a.to_owned(), b.to_owned())).collect()
}

#[derive(Default)]
struct Model {
    generation: usize,
    customers: Anchors,
    households: Anchors,
    /// With the current id and the generation.
    retired: BTreeMap<String, (String, usize)>,
    /// The label behind each id that is a hash, the latest last.
    hashed: Vec<(String, String)>,
    changes: Vec<String>,
}

impl Model {
    /// Returns the id of each label. A hash is taken from `actual`, which has the anchors of `new`.
    fn settle(&mut self, kind: &str, old: &Anchors, new: &Anchors, actual: &Anchors) -> Anchors {
        let mut shared = BTreeMap::<(&String, &String), (usize, usize)>::new();
        for (key, id) in old {
            let successor = self.retired.get(key).map(|(current, _)| current);
            if let Some(label) = new.get(successor.unwrap_or(key)) {
                let (own, inherited) = shared.entry((id, label)).or_default();
                *own += usize::from(successor.is_none());
                *inherited += usize::from(successor.is_some());
            }
        }
        let rank = |(own, inherited)| Reverse((own, if own > 0 { 0 } else { inherited }));
        let mut ranked = Vec::from_iter(shared.iter().map(|(&pair, &count)| (rank(count), pair)));
        ranked.sort();
        let (mut open, mut ids) = (BTreeSet::from_iter(old.values()), Anchors::new());
        for &(_, (id, label)) in &ranked {
            if !open.remove(id) {
                continue;
            }
            let taken = ids.entry(label.clone()).or_insert(id.clone());
            if taken != id {
                self.changes.push(format!("{kind}|merged|{id}|{taken}"));
                (self.retired).insert(id.clone(), (taken.clone(), self.generation));
            }
        }
        for (key, label) in new {
            if ids.contains_key(label) {
                continue;
            }
            let own = self.hashed.iter().rev().filter(|it| it.0 == *label);
            let own = (own.map(|it| &it.1).chain([label])).find(|id| open.remove(*id));
            if let Some(id) = own {
                ids.insert(label.clone(), id.clone());
                continue;
            }
            let is_used = |id| old.values().any(|it| it == id) || self.retired.contains_key(id);
            let id = if is_used(label) { &actual[key] } else { label };
            assert!(!is_used(id), "{id} is used again");
            self.hashed.push((label.clone(), id.clone()));
            ids.insert(label.clone(), id.clone());
            self.changes
                .push(match ranked.iter().find(|it| it.1.1 == label) {
                    Some((_, (nearest, _))) => format!("{kind}|split|{nearest}|{id}"),
                    None => format!("{kind}|added|NULL|{id}"),
                });
        }
        for id in &open {
            self.changes.push(format!("{kind}|removed|{id}|NULL"));
        }
        for id in self.retired.keys().cloned().collect::<Vec<_>>() {
            let current = self.retired[&id].0.clone();
            let next = self.retired.get(&current).map(|it| it.0.clone());
            let next = next.or(open.contains(&current).then(|| "NULL".to_owned()));
            self.retired.get_mut(&id).unwrap().0 = next.unwrap_or(current);
        }
        ids
    }

    /// Checks the result in `kept`, given that of the same sources without the option.
    async fn check(&mut self, plain: &ChaseSession, kept: &ChaseSession) {
        self.generation += 1;
        let renamed = |anchors: Anchors, ids: &Anchors| {
            Anchors::from_iter(
                anchors
                    .into_iter()
                    .map(|(key, label)| (key, ids[&label].clone())),
            )
        };
        let (new, actual) = (
            anchors(plain, "identity").await,
            anchors(kept, "identity").await,
        );
        let old = std::mem::take(&mut self.customers);
        let customers = self.settle("identity|customer_id", &old, &new, &actual);
        self.customers = renamed(new, &customers);
        assert_eq!(actual, self.customers);

        let (mut new, mut actual) = (anchors(plain, "home").await, anchors(kept, "home").await);
        let members = anchors(plain, "customer").await.into_iter();
        new.extend(members.map(|(label, household)| (customers[&label].clone(), household)));
        actual.extend(anchors(kept, "customer").await);
        let old = std::mem::take(&mut self.households);
        let households = self.settle("customer|household_id", &old, &new, &actual);
        self.households = renamed(new, &households);
        assert_eq!(actual, self.households);

        let ids = Vec::from_iter(customers.values().chain(households.values()));
        assert_eq!(BTreeSet::from_iter(&ids).len(), ids.len());
        assert!(ids.iter().all(|&id| !self.retired.contains_key(id)));
        let mut currents = self.retired.values().map(|it| &it.0);
        assert!(currents.all(|id| id == "NULL" || ids.contains(&id)));

        let mut changes = std::mem::take(&mut self.changes);
        changes.retain(|_| self.generation > 1);
        changes.sort();
        assert_eq!(rows(kept, "SELECT * FROM _id_changes").await, changes);
        let row = |(id, (current, generation))| format!("{id}|{current}|{generation}");
        let retired = self.retired.clone().into_iter().map(row);
        let retired = Vec::from_iter(retired);
        assert_eq!(rows(kept, "SELECT * FROM _retired_ids").await, retired);
    }
}

fn random_link(random: &mut StdRng) -> String {
    let [a, b] = [(); 2].map(|()| random.random_range(0..70));
    let street = match random.random_bool(0.3) {
        true => format!("street{}", random.random_range(0..8)),
        false => String::new(),
    };
    format!(
        "('i{a}', 'i{b}', '{street}', {})",
        random.random_range(0..3)
    )
}

#[tokio::test]
async fn many_nights_follow_the_three_rules() {
    let mut seen = BTreeSet::new();
    for seed in 0..3 {
        let (mut random, mut model) = (StdRng::seed_from_u64(seed), Model::default());
        let mut nights = Nights::new();
        let (mut links, mut deleted) = (Vec::new(), Vec::new());
        links.resize_with(25, || random_link(&mut random));
        for _ in 0..10 {
            for _ in 0..random.random_range(0..8) {
                let place = random.random_range(0..links.len());
                match random.random_range(0..5) {
                    0 => links.push(random_link(&mut random)),
                    1 => links.extend(deleted.pop()),
                    2 => links[place] = links[place].replace(')', " + 1)"),
                    _ => deleted.push(links.swap_remove(place)),
                }
            }
            links.resize_with(links.len().max(15), || random_link(&mut random));
            let script = format!(
                "CREATE TABLE link (a VARCHAR, b VARCHAR, street VARCHAR, note INT) AS VALUES {};
                 {DEFINITIONS}",
                links.join(", ")
            );
            nights.setup.partitions = random.random_range(1..4);
            nights.setup.batch_size = [7, 8192][random.random_range(0..2)];
            let format = ["binary", "hex"][random.random_range(0..2)];
            let options = format!(", keep_ids true, id_format '{format}'");
            let plain = Setup::default().session();
            rows(&plain, &format!("{script} CHASE")).await;
            let kept = nights.run_with(&script, &options).await;
            model.check(&plain, &kept).await;
            seen.extend(rows(&kept, "SELECT table_name, change FROM _id_changes").await);
        }
    }
    assert_eq!(seen.len(), 8, "{seen:?}");
}

/// Every label changes, so that the renames do not fit in memory either.
#[tokio::test]
async fn a_memory_limit_changes_no_id() {
    let night = |note: usize, size: usize| {
        format!(
            "CREATE VIEW link AS SELECT 'a' || value AS a, 'b' || (value - value % {size} / 9) AS b,
               {note} AS note FROM range(70000); {STITCH}"
        )
    };
    let nights = Nights::new();
    nights.run(&night(1, 10)).await;
    let mut results = Vec::new();
    for memory_limit in [None, Some(12 << 20)] {
        let setup = Setup {
            memory_limit,
            batch_size: 1024,
            ..Setup::default()
        };
        let (session, out) = (setup.session(), nights.out());
        let chase = format!("CHASE OPTIONS (ids_from '{}')", out.display());
        let mut result = rows(&session, &(night(2, 11) + &chase)).await;
        for table in ["identity", "_id_changes", "_retired_ids"] {
            result.extend(rows(&session, &format!("SELECT * FROM {table}")).await);
        }
        assert!(result.len() > 140_000);
        results.push(result);
    }
    assert!(results[0] == results[1]);
}
