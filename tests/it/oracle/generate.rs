//! Random cases. Domains are small, so that collisions, late-filled keys and conflicts are common.

use std::ops::RangeInclusive;

use rand::prelude::*;

use super::case::{
    Atom, Case, Fd, FdForm, Mapping, MappingForm, Priority, Row, Scope, Source, Term, Type, terms,
    variables,
};
use super::classical::{Failure, solve};
use super::spelling::{Numbers, Spelling, numeric_text};

/// The argument types of Skolem functions. Each result type has a function of each signature.
const SIGNATURES: [&[Type]; 3] = [&[Type::Text], &[Type::Number], &[Type::Text, Type::Text]];

/// What the cases of one property are made of.
#[derive(Debug, Clone, Copy, Default)]
pub struct Recipe {
    pub tgds: bool,
    pub foreign_keys: bool,
    pub egds: bool,
    pub priorities: bool,
    /// Whether definitions hold constants, which every record then shares.
    pub literals: bool,
    /// The chance that a case has no solution.
    pub conflicts: f64,
}

impl Recipe {
    pub fn case(&self, rng: &mut StdRng) -> Case {
        let wants_late_key = rng.random_bool(0.6);
        let wants_conflict = rng.random_bool(self.conflicts);
        loop {
            let mut generator = Generator {
                domain: rng.random_range(3..=9),
                case: Case {
                    mixes_surrogates: rng.random_bool(0.04),
                    spelling: Spelling::random(rng),
                    ..Case::default()
                },
                rng,
                recipe: *self,
                conflicting: Vec::new(),
            };
            generator.definitions();
            generator.rows();
            if wants_late_key && !solve(&generator.case).is_ok_and(|solution| solution.late_key) {
                continue;
            }
            // These come last because they make the oracle slow, and most attempts end above.
            generator.target_dependencies();
            generator.readmit_rows();
            let Generator {
                mut case,
                mut conflicting,
                ..
            } = generator;
            if !wants_conflict {
                return case;
            }
            if !conflicting.is_empty() {
                // With one bad row, a single missed merge turns the failure into a success.
                conflicting.shuffle(rng);
                conflicting.truncate(if self.priorities { usize::MAX } else { 1 });
                for (source, row) in conflicting {
                    case.sources[source].rows.push(row);
                }
                if matches!(solve(&case), Err(Failure::Conflict)) {
                    return case;
                }
            }
        }
    }
}

pub struct Generator<'a> {
    pub rng: &'a mut StdRng,
    pub recipe: Recipe,
    pub case: Case,
    /// How many values each type has.
    domain: usize,
    /// The rows that would leave no solution, and the source of each.
    conflicting: Vec<(usize, Row)>,
}

impl Generator<'_> {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        items.choose(self.rng).cloned()
    }

    pub fn several<T>(
        &mut self,
        count: RangeInclusive<usize>,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.random_range(count))
            .map(|_| make(self))
            .collect()
    }

    pub fn constant(&mut self, ty: Type) -> String {
        constant(ty, self.rng.random_range(0..self.domain))
    }

    fn definitions(&mut self) {
        use Type::{Number, Surrogate, Text};
        self.case.sources = self.several(1..=3, |this| Source {
            columns: [Text, Text, Number, Text][..this.rng.random_range(3..=4)].to_vec(),
            rows: Vec::new(),
        });
        let types = [Text, Text, Text, Text, Number, Surrogate];
        self.case.tables = self.several(1..=3, |this| {
            this.several(2..=4, |t| t.pick(&types).unwrap())
        });
        for table in 0..self.case.tables.len() {
            if self.chance(0.85) {
                self.several(1..=2, |this| this.fd(table));
            }
        }
        self.case.mappings = self.several(1..=4, Self::mapping);
    }

    fn fd(&mut self, table: usize) {
        let mut rhs: Vec<_> = (0..self.case.tables[table].len()).collect();
        rhs.shuffle(self.rng);
        let composite = rhs.len() > 2 && self.chance(0.3);
        let lhs = rhs.split_off(rhs.len() - if composite { 2 } else { 1 });
        let forms = [FdForm::Key, FdForm::Key, FdForm::Determines, FdForm::Rule];
        let form = self.pick(&forms).unwrap();
        if form != FdForm::Key {
            rhs.truncate(self.rng.random_range(1..=2));
        }
        if self.chance(0.1) {
            let (lhs, rhs, form) = (rhs.clone(), lhs.clone(), FdForm::Determines);
            self.case.fds.push(Fd {
                table,
                lhs,
                rhs,
                form,
            });
        }
        self.case.fds.push(Fd {
            table,
            lhs,
            rhs,
            form,
        });
    }

    fn mapping(&mut self) -> Mapping {
        use MappingForm::{ForEachQuery, ForEachTable, Insert, Rule};
        let form = self
            .pick(&[Insert, ForEachTable, ForEachQuery, Rule, Rule])
            .unwrap();
        let (body, types) = self.source_body(form);
        let atoms = if form == Insert { 1 } else { 3 };
        let mut head = self.several(1..=atoms, |this| this.head_atom(form, &types));
        if form == Rule {
            // A rule cannot leave a column out.
            let cells = head.iter_mut().flat_map(|atom| &mut atom.terms).enumerate();
            for (place, term) in cells.filter(|(_, t)| matches!(t, Term::Null | Term::Omitted)) {
                *term = Term::Existential(100 + place);
            }
        }
        let priority = match self.rng.random_range(0..4) {
            _ if !self.recipe.priorities => None,
            0 => None,
            1 | 2 if form != Insert => self.variable(&types, Type::Number),
            _ => Some(Term::Constant(self.constant(Type::Number))),
        };
        Mapping {
            form,
            body,
            head,
            priority: priority.map(|term| Priority::random(term, self.case.spelling, self.rng)),
        }
    }

    /// A body, and the type of each of its variables.
    fn source_body(&mut self, form: MappingForm) -> (Vec<Atom>, Scope) {
        let is_rule = form == MappingForm::Rule;
        let mut types = Vec::new();
        let atoms = if is_rule && self.chance(0.25) { 2 } else { 1 };
        let mut body = self.several(atoms..=atoms, |this| {
            let table = this.rng.random_range(0..this.case.sources.len());
            let first = types.len();
            types.extend((first..).zip(this.case.sources[table].columns.iter().copied()));
            let terms = (first..types.len()).map(Term::Variable).collect();
            Atom { table, terms }
        });
        // The first two columns of every source are text.
        if atoms == 2 {
            body[1].terms[0] = Term::Variable(self.rng.random_range(0..2));
        } else if is_rule && self.chance(0.05) {
            body[0].terms[1] = Term::Variable(0);
        } else if is_rule && self.recipe.literals && self.chance(0.05) {
            body[0].terms[1] = Term::Constant(self.constant(Type::Text));
        }
        let used = variables(terms(&body));
        types.retain(|(variable, _)| used.contains(variable));
        (body, types)
    }

    fn head_atom(&mut self, form: MappingForm, types: &[(usize, Type)]) -> Atom {
        let table = self.rng.random_range(0..self.case.tables.len());
        let columns = self.case.tables[table].clone();
        let term = |ty| match self.head_term(ty, types) {
            Term::Existential(_) | Term::Skolem(..) if form == MappingForm::Insert => Term::Omitted,
            term => term,
        };
        let mut terms: Vec<_> = columns.into_iter().map(term).collect();
        if terms.iter().all(|term| *term == Term::Omitted) {
            terms[0] = Term::Null;
        }
        Atom { table, terms }
    }

    fn head_term(&mut self, column: Type, types: &[(usize, Type)]) -> Term {
        let mixed = self.case.mixes_surrogates && self.chance(0.15);
        let ty = if mixed { Type::Surrogate } else { column };
        let choices = if ty == Type::Surrogate { 40 } else { 100 };
        match self.rng.random_range(0..choices) {
            0..24 => self.existential(ty),
            24..32 => self.skolem(ty, types),
            32..38 => Term::Omitted,
            38..40 => Term::Null,
            40..44 if self.recipe.literals => Term::Constant(self.constant(ty)),
            _ => self.variable(types, ty).unwrap(),
        }
    }

    /// One of two per type, so that atoms share them.
    pub fn existential(&mut self, ty: Type) -> Term {
        Term::Existential(2 * ty as usize + usize::from(self.chance(0.3)))
    }

    pub fn variable(&mut self, types: &[(usize, Type)], ty: Type) -> Option<Term> {
        let fitting = types.iter().filter(|(_, other)| *other == ty);
        fitting.choose(self.rng).map(|(v, _)| Term::Variable(*v))
    }

    fn skolem(&mut self, result: Type, types: &[(usize, Type)]) -> Term {
        let signature = self.pick(&[0, 0, 0, 1, 2]).unwrap();
        // A rule has no way to write a timestamp as an argument.
        let has_literal = signature != 1 || self.case.spelling.numbers != Numbers::Timestamp;
        let argument = |&ty| match self.recipe.literals && has_literal && self.chance(0.1) {
            true => Term::Constant(self.constant(ty)),
            false => self.variable(types, ty).unwrap(),
        };
        let arguments = SIGNATURES[signature].iter().map(argument).collect();
        Term::Skolem(SIGNATURES.len() * result as usize + signature, arguments)
    }

    fn rows(&mut self) {
        let nulls = self.pick(&[0.0, 0.1, 0.3]).unwrap();
        for _ in 0..self.rng.random_range(4..=16) {
            let source = self.rng.random_range(0..self.case.sources.len());
            let Source { columns, rows } = self.case.sources[source].clone();
            let repeated = self.pick(&rows).filter(|_| self.chance(0.1));
            let cell = |ty| (!self.chance(nulls)).then(|| self.constant(ty));
            let row = repeated.unwrap_or_else(|| columns.into_iter().map(cell).collect());
            self.admit(source, row);
        }
    }

    /// Adds the row if that leaves a solution.
    fn admit(&mut self, source: usize, row: Row) {
        self.case.sources[source].rows.push(row);
        if let Err(failure) = solve(&self.case) {
            let row = self.case.sources[source].rows.pop().unwrap();
            if matches!(failure, Failure::Conflict) {
                self.conflicting.push((source, row));
            }
        }
    }

    /// Takes out the rows that new dependencies do not allow.
    fn readmit_rows(&mut self) {
        if solve(&self.case).is_ok() {
            return;
        }
        let sources = self.case.sources.iter_mut();
        let rows: Vec<_> = sources
            .map(|source| std::mem::take(&mut source.rows))
            .collect();
        for (source, rows) in rows.into_iter().enumerate() {
            rows.into_iter().for_each(|row| self.admit(source, row));
        }
    }
}

/// The value with this index. Texts include the empty one, one too long for an inline view, and
/// two that read as one number.
pub fn constant(ty: Type, index: usize) -> String {
    match (ty, index) {
        (Type::Number, _) => index.to_string(),
        (_, 0) => String::new(),
        (_, 1) => numeric_text("1"),
        (_, 3) => numeric_text("01"),
        (_, 2) => "a text of more than twelve bytes".into(),
        _ => format!("v{index}"),
    }
}
