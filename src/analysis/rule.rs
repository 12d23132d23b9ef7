//! Target tgds, general egds and denials, with their terms numbered for the kernel.

use std::sync::Arc;

use hashbrown::HashMap;

use super::condition::{Calculation, RuleCondition, is_symmetric};
use super::conflict_graph::connected;
use super::ids::{ClassId, RelationId, VariableId};
use super::positions::occurrences;
use super::stage::{Part, Stage};
use super::target::Target;
use crate::index::IndexVec;
use crate::label::{self, Salt};
use crate::model::{Atom, Condition, Constant, Egd, Formula, Term, Tgd};

/// The rules of a stage, in the order of their names. The restricted chase depends on the order,
/// and so does not depend on that of the script.
#[derive(Debug, Default)]
pub struct Rules {
    pub tgds: Vec<TgdRule>,
    pub egds: Vec<EgdRule>,
    /// They have no equalities.
    pub denials: Vec<EgdRule>,
    /// Those of one class are its first nodes, in this order.
    pub constants: Vec<RuleConstant>,
}

#[derive(Debug)]
pub struct RuleConstant {
    pub rule: String,
    pub value: Constant,
    pub class: ClassId,
    /// A relation and a column whose storage type it takes.
    pub cell: (RelationId, usize),
}

/// A term that constrains a match or is read from it.
#[derive(Debug, Clone, Copy)]
pub struct Variable {
    pub class: ClassId,
    /// For a constant, its place among those of its class.
    pub constant: Option<usize>,
}

/// An atom whose terms are variables, or nothing where any value will do.
#[derive(Debug)]
pub struct RuleAtom {
    pub relation: RelationId,
    pub terms: Vec<Option<VariableId>>,
}

#[derive(Debug)]
pub struct Body {
    pub variables: IndexVec<VariableId, Variable>,
    pub atoms: Vec<RuleAtom>,
    pub conditions: Vec<RuleCondition>,
    /// See [`is_symmetric`].
    pub is_symmetric: bool,
}

/// Where a match of a body has the value of a term.
#[derive(Debug, Clone, Copy)]
pub enum Operand {
    /// In the first cell that holds the variable.
    Cell { atom: usize, column: usize },
    /// See [`Variable::constant`].
    Constant(usize),
}

#[derive(Debug)]
pub struct TgdRule {
    pub name: String,
    pub foreign_key: bool,
    pub body: Body,
    pub head: Vec<RuleAtom>,
    /// The variables that the head takes from the body.
    pub frontier: Vec<VariableId>,
    /// The class and the salt of each value that a firing invents and that needs an identity.
    pub invented: Vec<(ClassId, Salt)>,
    /// What goes in each cell of each head atom.
    pub outputs: Vec<Vec<Output>>,
    /// The head has an existential, or leaves out a column.
    pub invents: bool,
    /// One firing can satisfy another, so they take turns.
    pub in_turns: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Output {
    Frontier(usize),
    Invented(usize),
    /// See [`Variable::constant`].
    Constant(usize),
    Empty,
}

#[derive(Debug)]
pub struct EgdRule {
    /// Its number in the scenario.
    pub declared: usize,
    pub body: Body,
    /// The first of each pair is no constant.
    pub equalities: Vec<[VariableId; 2]>,
}

impl RuleAtom {
    /// Whether it has every variable that `calculation` reads.
    pub fn holds(&self, calculation: &Calculation) -> bool {
        (calculation.variables.iter()).all(|&variable| self.terms.contains(&Some(variable)))
    }
}

impl Body {
    /// Whether the value of `variable` decides what the body matches.
    pub fn tests(&self, variable: VariableId) -> bool {
        let terms = self.atoms.iter().flat_map(|atom| &atom.terms);
        self.variables[variable].constant.is_some()
            || terms.filter(|&&term| term == Some(variable)).count() > 1
            || (self.conditions.iter()).any(|it| it.test.variables.contains(&variable))
    }

    /// `None` for an existential.
    pub fn operand(&self, variable: VariableId) -> Option<Operand> {
        let in_cell = self.atoms.iter().enumerate().find_map(|(atom, own)| {
            let column = own.terms.iter().position(|&term| term == Some(variable))?;
            Some(Operand::Cell { atom, column })
        });
        (self.variables[variable].constant.map(Operand::Constant)).or(in_cell)
    }
}

impl Rules {
    pub(super) fn new(target: &Target, stage: &Stage, part: &Part) -> Self {
        let scenario = target.scenario;
        let (mut tgds, mut egds) = (part.tgds.clone(), part.egds.clone());
        tgds.sort_by_key(|&tgd| &scenario.tgds[tgd].name);
        egds.sort_by_key(|&egd| &scenario.egds[egd].name);
        let mut rules = Self::default();
        for tgd in tgds.into_iter().map(|tgd| &scenario.tgds[tgd]) {
            let terms = occurrences(&tgd.body).chain(occurrences(&tgd.head));
            let numbering =
                Numbering::new(stage, &tgd.name, &mut rules.constants, terms.map(|it| it.1));
            rules.tgds.push(numbering.tgd(target, tgd));
        }
        for declared in egds {
            let egd = &scenario.egds[declared];
            let terms = occurrences(&egd.body).map(|(_, term)| term);
            let numbering = Numbering::new(stage, &egd.name, &mut rules.constants, terms);
            let rule = numbering.egd(declared, egd);
            match egd.is_denial() {
                true => rules.denials.push(rule),
                false => rules.egds.push(rule),
            }
        }
        rules
    }

    /// The relations that some tgd or egd reads or writes.
    pub(super) fn relations(&self) -> impl Iterator<Item = RelationId> {
        let of_tgds = (self.tgds.iter()).flat_map(|tgd| tgd.body.atoms.iter().chain(&tgd.head));
        let of_egds = self.egds.iter().flat_map(|egd| &egd.body.atoms);
        of_tgds.chain(of_egds).map(|atom| atom.relation)
    }

    /// Whether a rule must look at a fact again when this cell changes. An egd that only equates the
    /// cell need not: what it has equated stays equal.
    pub fn watch(&self, relation: RelationId, column: usize) -> bool {
        let tests = |body: &Body| {
            let atoms = body.atoms.iter().filter(|atom| atom.relation == relation);
            (atoms.filter_map(|atom| atom.terms[column])).any(|variable| body.tests(variable))
        };
        !self.tgds.is_empty() || self.egds.iter().any(|egd| tests(&egd.body))
    }

    pub fn constants_of(&self, class: ClassId) -> impl Iterator<Item = &RuleConstant> {
        self.constants.iter().filter(move |it| it.class == class)
    }
}

/// Numbers the terms of one rule. One that occurs once matches anything, and gets no number.
struct Numbering<'a, 'b> {
    stage: &'a Stage,
    rule: &'a str,
    constants: &'b mut Vec<RuleConstant>,
    uses: HashMap<Term, usize>,
    numbers: HashMap<(&'a Term, ClassId), VariableId>,
    variables: IndexVec<VariableId, Variable>,
}

impl<'a, 'b> Numbering<'a, 'b> {
    fn new(
        stage: &'a Stage,
        rule: &'a str,
        constants: &'b mut Vec<RuleConstant>,
        terms: impl Iterator<Item = &'a Term>,
    ) -> Self {
        let mut uses = HashMap::new();
        terms.for_each(|term| *uses.entry(term.clone()).or_default() += 1);
        Self {
            stage,
            rule,
            constants,
            uses,
            numbers: HashMap::new(),
            variables: IndexVec::default(),
        }
    }

    fn number(&mut self, term: &'a Term, (table, column): (usize, usize)) -> Option<VariableId> {
        let relation = self.stage.relation_of(table);
        let class = self.stage.class_at(relation, column);
        match term {
            Term::Constant(_) => {}
            Term::Variable(_) | Term::Existential(_) if self.uses.get(term) > Some(&1) => {}
            _ => return None,
        }
        Some(*self.numbers.entry((term, class)).or_insert_with(|| {
            let mut constant = None;
            if let Term::Constant(value) = term {
                constant = Some(self.constants.iter().filter(|it| it.class == class).count());
                self.constants.push(RuleConstant {
                    rule: self.rule.to_owned(),
                    value: value.clone(),
                    class,
                    cell: (relation, column),
                });
            }
            self.variables.push(Variable { class, constant })
        }))
    }

    fn atoms(&mut self, atoms: &'a [Atom<Term>]) -> Vec<RuleAtom> {
        let convert = |atom: &'a Atom<Term>| RuleAtom {
            relation: self.stage.relation_of(atom.table),
            terms: occurrences(std::slice::from_ref(atom))
                .map(|(cell, term)| self.number(term, cell))
                .collect(),
        };
        atoms.iter().map(convert).collect()
    }

    /// Numbers the atoms of a body, and then the variables of its condition.
    fn body(
        &mut self,
        atoms: &'a [Atom<Term>],
        condition: &Condition,
    ) -> (Vec<RuleAtom>, Vec<RuleCondition>) {
        for variable in condition.variables() {
            *self.uses.entry(Term::Variable(variable)).or_default() += 1;
        }
        let numbered = self.atoms(atoms);
        let place = |variable: usize| {
            let cells = (atoms.iter().zip(&numbered)).flat_map(|(atom, own)| {
                let columns = 0..atom.terms.len();
                let columns = columns.filter(move |&it| atom.terms[it] == Term::Variable(variable));
                columns.filter_map(move |it| Some((own.terms[it]?, (own.relation, it))))
            });
            let relations = &self.stage.relations;
            cells.min_by_key(|&(_, (relation, column))| {
                relations[relation].columns[column].surrogate
            })
        };
        let calculation = |formula: &Formula| {
            let (variables, cells) = formula.variables().filter_map(place).unzip();
            Arc::new(Calculation {
                rule: self.rule.to_owned(),
                formula: formula.clone(),
                variables,
                cells,
            })
        };
        let conditions = condition.conjuncts.iter().map(|conjunct| RuleCondition {
            test: calculation(&conjunct.test),
            sides: (conjunct.sides.as_ref()).map(|sides| sides.each_ref().map(calculation)),
        });
        let conditions = conditions.collect();
        (numbered, conditions)
    }

    fn egd(mut self, declared: usize, egd: &'a Egd) -> EgdRule {
        for (variable, other) in &egd.equalities {
            for term in [Term::Variable(*variable), other.clone()] {
                *self.uses.entry(term).or_default() += 1;
            }
        }
        let (atoms, conditions) = self.body(&egd.body, &egd.condition);
        let equalities = egd.equalities.iter().filter_map(|(variable, other)| {
            let mut terms = occurrences(&egd.body);
            let (cell, term) = terms.find(|(_, term)| **term == Term::Variable(*variable))?;
            Some([self.number(term, cell)?, self.number(other, cell)?])
        });
        EgdRule {
            declared,
            equalities: equalities.collect(),
            body: Body {
                variables: self.variables,
                atoms,
                conditions,
                is_symmetric: is_symmetric(egd),
            },
        }
    }

    fn tgd(mut self, target: &Target, tgd: &'a Tgd) -> TgdRule {
        let (atoms, conditions) = self.body(&tgd.body, &tgd.condition);
        let head = self.atoms(&tgd.head);
        let (stage, variables) = (self.stage, self.variables);
        let mut known = variables.map(|variable| variable.constant.map(Output::Constant));
        let (mut frontier, mut invented, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
        for (atom, numbered) in tgd.head.iter().zip(&head) {
            let table = &target.scenario.tables[atom.table];
            let output = |index: usize| {
                let column = &stage.relations[numbered.relation].columns[index];
                let number = numbered.terms[index];
                let mut first_use = || {
                    let salt = match (&atom.terms[index], number) {
                        (Term::Variable(_), Some(variable)) => {
                            frontier.push(variable);
                            return Output::Frontier(frontier.len() - 1);
                        }
                        _ if column.may_be_empty => return Output::Empty,
                        (Term::Existential(it), _) => {
                            label::existential_salt(&tgd.existentials, *it)
                        }
                        _ => label::cell_salt(
                            &table.name,
                            &table.columns[index].name,
                            0,
                            table.columns[index].invents(),
                        ),
                    };
                    invented.push((column.class, salt));
                    Output::Invented(invented.len() - 1)
                };
                match number {
                    Some(number) => *known[number].get_or_insert_with(first_use),
                    None => first_use(),
                }
            };
            outputs.push((0..atom.terms.len()).map(output).collect());
        }
        let mut terms = occurrences(&tgd.head).map(|(_, term)| term);
        let invents = terms.any(|term| matches!(term, Term::Existential(_) | Term::Omitted));
        TgdRule {
            name: tgd.name.clone(),
            foreign_key: tgd.foreign_key,
            in_turns: invents && head.len() > 1 && !are_firings_apart(stage, tgd),
            body: Body {
                variables,
                atoms,
                conditions,
                is_symmetric: false,
            },
            head,
            frontier,
            invented,
            outputs,
            invents,
        }
    }
}

/// Whether a match of the head that uses a fact of one firing can only use that firing's facts. That
/// is so if new unknowns, which nothing equates, tie all its atoms together, and no two of those
/// can stand in for each other.
fn are_firings_apart(stage: &Stage, tgd: &Tgd) -> bool {
    let atoms = &tgd.head;
    let ties = (0..tgd.existentials.len()).map(|existential| {
        let term = Term::Existential(existential);
        (0..atoms.len()).filter(move |&atom| atoms[atom].terms.contains(&term))
    });
    let is_equated =
        |(table, column)| stage.classes[stage.class_at(stage.relation_of(table), column)].equated;
    connected(atoms.len(), ties).len() == 1
        && (0..atoms.len()).all(|atom| atoms[..atom].iter().all(|it| it.table != atoms[atom].table))
        && !occurrences(atoms).any(|(cell, _)| is_equated(cell))
}
