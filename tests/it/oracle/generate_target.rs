//! Random foreign keys, target tgds and general egds.
//!
//! Facts flow only to the same table or a later one, and invent values only in a later one, so
//! the tgds are weakly acyclic.

use rand::prelude::*;

use super::case::{Atom, Egd, FdForm, ForeignKey, Scope, Term, Tgd, Type, terms, variables};
use super::generate::{Generator, constant};

impl Generator<'_> {
    pub fn target_dependencies(&mut self) {
        if self.recipe.foreign_keys && self.chance(0.6) {
            self.case.foreign_keys = self.some(Self::foreign_key);
        }
        if self.recipe.tgds && self.chance(0.7) {
            self.case.tgds = self.some(Self::tgd);
        }
        if self.recipe.egds && self.chance(0.5) {
            self.case.egds = self.some(Self::egd);
            // An egd can fill the plain NULL that ends such a chain, which is then refused.
            self.case.foreign_keys.retain(|key| key.table != key.parent);
        }
    }

    /// Up to two results of `attempt`.
    fn some<T>(&mut self, attempt: fn(&mut Self) -> Option<T>) -> Vec<T> {
        let found = self.several(1..=2, |this| (0..10).find_map(|_| attempt(this)));
        found.into_iter().flatten().collect()
    }

    fn foreign_key(&mut self) -> Option<ForeignKey> {
        let keys = self.case.fds.iter().filter(|fd| fd.form == FdForm::Key);
        let key = keys.choose(self.rng)?.clone();
        let table = self.rng.random_range(0..=key.table);
        let mut columns = Vec::new();
        for &referenced in &key.lhs {
            let ty = self.case.tables[key.table][referenced];
            // A surrogate is never a plain NULL, so such a reference to its own table never ends.
            if table == key.table && ty == Type::Surrogate {
                return None;
            }
            let types = &self.case.tables[table];
            let fitting = (0..types.len()).filter(|c| types[*c] == ty && !columns.contains(c));
            columns.push(fitting.choose(self.rng)?);
        }
        (table != key.table || columns != key.lhs).then_some(ForeignKey {
            table,
            columns,
            parent: key.table,
            parent_columns: key.lhs,
        })
    }

    /// One atom or two that share a variable, and the type of each variable.
    fn target_body(&mut self) -> Option<(Vec<Atom>, Scope)> {
        let mut types = Vec::new();
        let body = self.several(1..=2, |this| {
            let table = this.rng.random_range(0..this.case.tables.len());
            let join = if types.is_empty() { 0.05 } else { 0.35 };
            let columns = this.case.tables[table].clone();
            let term = |ty| match this.variable(&types, ty) {
                Some(variable) if this.chance(join) => variable,
                _ => this.literal(ty, 0.05).unwrap_or_else(|| {
                    types.push((types.len(), ty));
                    Term::Variable(types.len() - 1)
                }),
            };
            let terms = columns.into_iter().map(term).collect();
            Atom { table, terms }
        });
        let first = variables(&body[0].terms);
        let connected = |atom: &Atom| variables(&atom.terms).iter().any(|v| first.contains(v));
        body.iter().all(connected).then_some((body, types))
    }

    fn literal(&mut self, ty: Type, probability: f64) -> Option<Term> {
        let wanted = self.recipe.literals && ty != Type::Surrogate && self.chance(probability);
        wanted.then(|| Term::Constant(self.constant(ty)))
    }

    fn tgd(&mut self) -> Option<Tgd> {
        let (body, types) = self.target_body()?;
        let last = body.iter().map(|atom| atom.table).max()?;
        let head = self.several(1..=2, |this| {
            let table = this.rng.random_range(last..this.case.tables.len());
            let columns = this.case.tables[table].clone();
            let term = |ty| {
                // A foreign key asks something of an invented value and nothing of a plain NULL.
                // If either could satisfy a tgd, the order of the steps would show in the result.
                let may_invent = ty == Type::Surrogate || this.case.foreign_keys.is_empty();
                let variable = this.literal(ty, 0.05).or_else(|| this.variable(&types, ty));
                if table > last && may_invent && (variable.is_none() || this.chance(0.35)) {
                    return Some(this.existential(ty));
                }
                variable
            };
            let terms = columns.into_iter().map(term).collect::<Option<_>>()?;
            Some(Atom { table, terms })
        });
        let head: Vec<_> = head.into_iter().collect::<Option<_>>()?;
        (!variables(terms(&head)).is_empty()).then_some(Tgd {
            body,
            condition: Vec::new(),
            head,
        })
    }

    fn egd(&mut self) -> Option<Egd> {
        let (body, types) = self.target_body()?;
        let equalities = self.several(1..=2, |this| {
            let (variable, ty) = this.pick(&types)?;
            let literal = this.literal(ty, 0.1);
            // If rules ask for two constants, not even 'resolve' has a solution.
            let one = |any| {
                if this.recipe.priorities {
                    Term::Constant(constant(ty, 0))
                } else {
                    any
                }
            };
            let other = literal.map(one).or_else(|| this.variable(&types, ty))?;
            Some((Term::Variable(variable), other)).filter(|(a, b)| a != b)
        });
        let equalities: Vec<_> = equalities.into_iter().flatten().collect();
        (!equalities.is_empty()).then_some(Egd {
            body,
            condition: Vec::new(),
            equalities,
        })
    }
}
