//! `REJECT` and `ALLOWS`, against an oracle that admits one firing at a time with the classical chase.

use std::collections::{BTreeSet, HashMap, HashSet};

use datafusion_chase::ChaseSession;
use rand::prelude::*;

use super::case::{Case, MappingForm, Priority, PriorityForm, Row, Term, Type};
use super::classical::{Failure, solve};
use super::generate::{Recipe, constant};
use super::instance::{Fact, Value};
use super::spelling::{Place, Spelling};
use super::trials::seeds;
use super::{conditions, script};
use crate::support::{Setup, rows, session};

/// Mapping `i` reads source `i`, whose last column is its priority and tells its firings apart.
struct Guarded {
    case: Case,
    /// The columns that keep their smallest value. All others that hold constants reject.
    kept: Vec<(usize, usize)>,
    limits: Vec<Limit>,
}

struct Limit {
    table: usize,
    lhs: Vec<usize>,
    rhs: usize,
    most: usize,
}

impl Limit {
    fn holds(&self, facts: &[Fact]) -> bool {
        let mut values: HashMap<Vec<&Value>, HashSet<&Value>> = HashMap::new();
        for fact in facts.iter().filter(|fact| fact.table == self.table) {
            if let value @ Value::Constant(_) = &fact.values[self.rhs] {
                let key = self.lhs.iter().map(|&column| &fact.values[column]);
                values.entry(key.collect()).or_default().insert(value);
            }
        }
        values.values().all(|values| values.len() <= self.most)
    }
}

fn rank(row: &Row) -> usize {
    row.last().unwrap().as_ref().unwrap().parse().unwrap()
}

impl Guarded {
    fn random(rng: &mut StdRng) -> Option<Self> {
        let recipe = Recipe {
            foreign_keys: true,
            egds: true,
            literals: true,
            ..Recipe::default()
        };
        let mut case = match rng.random_range(0..4) {
            0 => conditions::case(rng, false, true, false),
            _ => recipe.case(rng),
        };
        (case.tgds, case.spelling) = (Vec::new(), Spelling::default());
        case.mappings.retain(|mapping| mapping.body.len() == 1);
        let sources = std::mem::take(&mut case.sources);
        for (index, mapping) in case.mappings.iter_mut().enumerate() {
            let mut source = sources[mapping.body[0].table].clone();
            source.rows.truncate(5);
            for _ in 0..rng.random_range(2..7) {
                let cell = |&ty| {
                    rng.random_bool(0.85)
                        .then(|| constant(ty, rng.random_range(0..5)))
                };
                source.rows.push(source.columns.iter().map(cell).collect());
            }
            source.rows.shuffle(rng);
            (source.rows.iter_mut().enumerate())
                .for_each(|(at, row)| row.push(Some(at.to_string())));
            source.rows.push(source.rows.choose(rng)?.clone());
            source.columns.push(Type::Number);
            mapping.form = MappingForm::ForEachTable;
            mapping.body[0].table = index;
            mapping.body[0].terms = (0..source.columns.len()).map(Term::Variable).collect();
            mapping.priority = Some(Priority {
                term: Term::Variable(source.columns.len() - 1),
                form: PriorityForm::Plain,
            });
            case.sources.push(source);
        }
        let limits = (0..rng.random_range(0..3)).filter_map(|_| {
            let table = rng.random_range(0..case.tables.len());
            let mut lhs = Vec::from_iter(0..case.tables[table].len());
            lhs.shuffle(rng);
            let rhs = lhs
                .pop()
                .filter(|&it| case.tables[table][it] != Type::Surrogate)?;
            lhs.truncate(if rng.random_bool(0.8) { 1 } else { 2 });
            let most = rng.random_range(1..=3);
            Some(Limit {
                table,
                lhs,
                rhs,
                most,
            })
        });
        let (limits, kept) = (limits.collect(), Vec::new());
        let mut guarded = Self { case, kept, limits };
        let tables = guarded.case.tables.iter().enumerate();
        let columns = tables.flat_map(|(table, types)| (0..types.len()).map(move |it| (table, it)));
        guarded.kept =
            (columns.filter(|&it| guarded.is_payload(it) && rng.random_bool(0.6))).collect();
        (!guarded.case.mixes_surrogates && !guarded.case.mappings.is_empty()).then_some(guarded)
    }

    /// Whether nothing depends on the values of a column.
    fn is_payload(&self, (table, column): (usize, usize)) -> bool {
        let case = &self.case;
        let mut atoms = case.mappings.iter().flat_map(|mapping| &mapping.head);
        case.tables[table][column] != Type::Surrogate
            && !(case.fds.iter()).any(|fd| fd.table == table && fd.lhs.contains(&column))
            && !(case.foreign_keys.iter())
                .any(|key| key.table == table && key.columns.contains(&column))
            && !(case.egds.iter().flat_map(|egd| &egd.body)).any(|atom| atom.table == table)
            && !(self.limits.iter())
                .any(|it| it.table == table && (it.rhs == column || it.lhs.contains(&column)))
            && !atoms.any(|it| {
                it.table == table
                    && matches!(it.terms[column], Term::Existential(_) | Term::Skolem(..))
            })
    }

    /// The sources without the rejected rows, and those as `mapping|rank`.
    fn admit(&self) -> Option<(Case, Vec<String>)> {
        let (mut trial, mut rejected) = (self.case.clone(), Vec::new());
        trial.sources.iter_mut().for_each(|it| it.rows.clear());
        for atom in trial.mappings.iter_mut().flat_map(|it| &mut it.head) {
            for &(_, column) in self.kept.iter().filter(|it| it.0 == atom.table) {
                atom.terms[column] = Term::Omitted;
            }
        }
        for (index, source) in self.case.sources.iter().enumerate() {
            let firings = BTreeSet::from_iter(source.rows.iter().map(|row| (rank(row), row)));
            for (rank, row) in firings.into_iter().rev() {
                trial.sources[index].rows.push(row.clone());
                match solve(&trial) {
                    Ok(solution) if self.limits.iter().all(|it| it.holds(&solution.facts)) => {}
                    Err(Failure::TooLarge) => return None,
                    _ => {
                        trial.sources[index].rows.pop();
                        rejected.push(format!("m{index}|{rank}"));
                    }
                }
            }
        }
        rejected.sort();
        trial.mappings.clone_from(&self.case.mappings);
        Some((trial, rejected))
    }

    /// The sources of `case` and the definitions, whose guards have this `policy`.
    fn script(&self, case: &Case, policy: &str) -> String {
        let mut lines = Vec::from_iter(script::definitions(case).lines().map(str::to_owned));
        for (table, types) in case.tables.iter().enumerate() {
            let start = format!("CREATE TARGET TABLE t{table} ");
            let line = lines.iter_mut().find(|it| it.starts_with(&start)).unwrap();
            for (column, &ty) in types
                .iter()
                .enumerate()
                .filter(|it| *it.1 != Type::Surrogate)
            {
                let (sql, _) = case.spelling.column(ty, Place::Target(table, column));
                let own = if self.kept.contains(&(table, column)) {
                    "KEEP MIN"
                } else {
                    policy
                };
                let declared = format!("c{column} {sql}");
                *line = line.replacen(&declared, &format!("{declared} ON CONFLICT {own}"), 1);
            }
        }
        for (
            index,
            Limit {
                table,
                lhs,
                rhs,
                most,
            },
        ) in self.limits.iter().enumerate()
        {
            let lhs = Vec::from_iter(lhs.iter().map(|column| format!("c{column}"))).join(", ");
            lines.push(format!(
                "CREATE DEPENDENCY l{index} ON t{table} ({lhs}) ALLOWS {most} (c{rhs}) ON CONFLICT {policy};"
            ));
        }
        let denial = format!("-> FALSE ON CONFLICT {policy}");
        script::sources(case) + &lines.join("\n").replace("-> FALSE", &denial) + "\n"
    }

    async fn tables(&self, session: &ChaseSession) -> Vec<Vec<String>> {
        let mut tables = Vec::new();
        for table in 0..self.case.tables.len() {
            tables.push(rows(session, &format!("SELECT * FROM t{table}")).await);
        }
        tables
    }
}

/// Returns how many firings were rejected.
async fn check(seed: u64, open: impl AsyncFnOnce(&mut StdRng) -> ChaseSession) -> usize {
    let rng = &mut StdRng::seed_from_u64(seed);
    let (guarded, (admitted, rejected)) = loop {
        let guarded = Guarded::random(rng);
        let rejects = |it: &Guarded| it.script(&it.case, "REJECT").contains("REJECT");
        if let Some(verdicts) = guarded
            .as_ref()
            .filter(|it| rejects(it))
            .and_then(Guarded::admit)
        {
            break (guarded.unwrap(), verdicts);
        }
    };
    let strategy = ["batched", "batched", "interleaved"].choose(rng).unwrap();
    let chase = format!("CHASE OPTIONS (labels 'all', strategy '{strategy}');");
    let script = guarded.script(&guarded.case, "REJECT") + &chase;
    let (tested, plain) = (open(rng).await, session());
    let listed = r"SELECT mapping, regexp_replace(source_row, '^.*:(\d+).$', '\1') FROM _rejected";
    assert_eq!(
        rows(&tested, &format!("{script} {listed}")).await,
        rejected,
        "seed {seed}\n{script}"
    );
    rows(
        &plain,
        &(guarded.script(&admitted, "FAIL") + "CHASE OPTIONS (labels 'all')"),
    )
    .await;
    assert_eq!(
        guarded.tables(&tested).await,
        guarded.tables(&plain).await,
        "seed {seed}\n{script}"
    );
    if seed.is_multiple_of(4) {
        let verdict = tested.sql("VERIFY").await.map(drop);
        assert!(verdict.is_ok(), "seed {seed}\n{script}\n{verdict:?}");
    }
    rejected.len()
}

#[tokio::test(flavor = "multi_thread")]
async fn rejections_are_the_oracles_and_leave_the_result_of_the_other_rows() {
    let (seeds, mut with_rejections) = (seeds(32), 0);
    for seed in seeds.clone() {
        let open = async |rng: &mut StdRng| {
            let setup = Setup {
                partitions: rng.random_range(1..=4),
                batch_size: *[1, 3, 8192].choose(rng).unwrap(),
                memory_limit: rng.random_bool(0.3).then_some(64 << 20),
            };
            setup.session()
        };
        with_rejections += usize::from(check(seed, open).await > 0);
    }
    assert!(with_rejections * 2 > seeds.count(), "{with_rejections}");
}

#[cfg(feature = "cluster")]
#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_rejects_the_same() {
    let servers = crate::cluster::servers::Servers::start(crate::support::Sandbox::new(), 2);
    let mut rejected = 0;
    for seed in seeds(4) {
        rejected += check(seed, async |_: &mut StdRng| servers.session().await).await;
    }
    assert!(rejected > 0);
}
