//! The check of a mapping: its body's rows, as demands on its head.

use arrow::datatypes::DataType;
use datafusion::functions::encoding::expr_fn::decode;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{Expr, cast, col, lit, try_cast};

use super::guards;
use super::head::Head;
use super::report::Finding;
use super::sample::{Origin, Origins};
use super::skolem::{SkolemTerm, Use};
use super::target::Target;
use super::variation::Causes;
use crate::analysis::positions_of;
use crate::error::Result;
use crate::model::{HeadTerm, Mapping};
use crate::program::Body;
use crate::query::pattern::{Binding, Pattern, Slot};
use crate::query::relation::{Relation, Variables};
use crate::query::term;

/// What depends on the order of rows usually comes out the same, so it is excused only if it has to be.
pub async fn check(target: &Target, mapping: &Mapping, body: &Body) -> Result<Finding> {
    let mapping = &with_optional_terms_apart(mapping, target);
    let varying = |order| {
        let clock = !target.knows_time;
        Causes { clock, order }.varying_values(body)
    };
    let (volatile, unordered) = (varying(false), varying(true));
    let body = &match &target.rejected {
        Some(rejected) => guards::admitted(target, rejected, &mapping.name, body).await?,
        None => body.clone(),
    };
    let (mut finding, mut uses) = check_except(target, mapping, body, volatile.as_deref()).await?;
    if finding.is_violated() && unordered != volatile {
        (finding, uses) = check_except(target, mapping, body, unordered.as_deref()).await?;
    }
    target.skolem_uses.add(uses);
    Ok(finding)
}

/// An optional Skolem term may be NULL, and a NULL joins with nothing. So each of its cells gets a
/// term of its own, and the check of the function shows that they agree.
fn with_optional_terms_apart(mapping: &Mapping, target: &Target) -> Mapping {
    let mut apart = mapping.clone();
    for term in apart.head.iter_mut().flat_map(|atom| &mut atom.terms) {
        if let HeadTerm::Existential(index) = *term
            && mapping.is_optional(index, &target.declared)
            && positions_of(&mapping.head, term).len() > 1
        {
            *term = HeadTerm::Existential(apart.existentials.len());
            apart.existentials.push(mapping.existentials[index].clone());
        }
    }
    apart
}

/// Checks all but the values that are `varying`; with `None`, nothing.
async fn check_except(
    target: &Target,
    mapping: &Mapping,
    body: &Body,
    varying: Option<&[bool]>,
) -> Result<(Finding, Vec<Use>)> {
    let Some(varying) = varying else {
        let reason = "its body can give other rows each time it runs";
        return Ok((Finding::undecided(reason), Vec::new()));
    };
    let mut demands = Demands {
        rows: target.runner.optimize(&body.plan)?.into(),
        values: &body.values,
        varying,
        first_variable: mapping.existentials.len(),
        bindings: Vec::new(),
        origins: Origins::default(),
    };
    let (atoms, losses) = demands.atoms(target, mapping)?;
    let wildcards = demands.bindings.iter().map(|(number, _)| *number).collect();
    let (skolems, nested) = demands.skolem_terms(mapping);

    let mut rows = Relation::new(demands.rows, demands.bindings)?;
    for (number, lost) in losses {
        if let Some(lost) = lost.hold(&target.runner).await? {
            rows = rows.blank(number, lost)?;
        }
    }
    let names = mapping.existentials.iter().map(|e| e.name.clone());
    let head = Head {
        atoms,
        demands: rows,
        wildcards,
        skolems,
        names: names.enumerate().collect(),
        origins: demands.origins,
    };
    let (mut finding, uses) = head.check(target).await?;
    finding.add(nested);
    if let Some(index) = varying.iter().position(|&varies| varies) {
        let sql = &mapping.values[index].sql;
        finding.add(Finding::undecided(format!(
            "{sql} can differ each time the mapping runs, so only the other values are checked"
        )));
    }
    Ok((finding, uses))
}

/// The variables that the body gives values to. They are numbered after the existentials, and every
/// cell has one of its own, since each NULL is an unknown of its own.
struct Demands<'a> {
    rows: LogicalPlanBuilder,
    values: &'a [Expr],
    varying: &'a [bool],
    first_variable: usize,
    bindings: Vec<(usize, Expr)>,
    origins: Origins,
}

impl Demands<'_> {
    fn bind(&mut self, value: Expr) -> usize {
        let number = self.first_variable + self.bindings.len();
        self.bindings.push((number, term::constant(value.clone())));
        self.origins
            .insert(number, Origin::value(self.rows.clone(), value));
        number
    }

    /// The head's atoms and, for some of their variables, the values that lost a conflict.
    #[expect(clippy::type_complexity)]
    fn atoms(
        &mut self,
        target: &Target,
        mapping: &Mapping,
    ) -> Result<(Vec<Pattern>, Vec<(usize, Relation)>)> {
        let (mut atoms, mut losses) = (Vec::new(), Vec::new());
        for atom in &mapping.head {
            let facts = target.tables[atom.table].clone();
            let mut slots = Vec::new();
            for (column, head_term) in atom.terms.iter().enumerate() {
                slots.push(match *head_term {
                    HeadTerm::Existential(index) => Slot::Variable(index, Binding::Term),
                    HeadTerm::Value(index) if !self.varying[index] => {
                        let ty = facts.table.columns[column].ty.data_type();
                        let number = self.bind(as_stored(
                            self.values[index].clone(),
                            &mapping.values[index].data_type,
                            ty,
                        ));
                        if let Some(lost) =
                            target.lost_values(&mapping.name, (atom.table, column))?
                        {
                            let lost = Relation::new(lost, [(number, listed_value(ty))])?;
                            losses.push((number, lost.distinct(&Variables::from([number]))?));
                        }
                        Slot::Variable(number, Binding::Term)
                    }
                    HeadTerm::Value(_) | HeadTerm::Omitted => Slot::Any,
                });
            }
            atoms.push(Pattern { facts, slots });
        }
        Ok((atoms, losses))
    }

    /// The Skolem terms that firings can share, and a doubt if some cannot be checked.
    fn skolem_terms(&mut self, mapping: &Mapping) -> (Vec<SkolemTerm>, Finding) {
        let (mut skolems, mut nested) = (Vec::new(), Finding::default());
        for term in mapping.skolem_terms() {
            let value = |argument: &HeadTerm| match *argument {
                HeadTerm::Value(index) if !self.varying[index] => Some(self.values[index].clone()),
                _ => None,
            };
            let is_invented = |argument: &HeadTerm| matches!(argument, HeadTerm::Existential(_));
            if let Some(values) = term.arguments.iter().map(value).collect::<Option<Vec<_>>>() {
                skolems.push(SkolemTerm {
                    function: term.function.to_owned(),
                    value: term.existential,
                    arguments: values.into_iter().map(|value| self.bind(value)).collect(),
                });
            } else if term.arguments.iter().any(is_invented) {
                nested.add(SkolemTerm::nested(term.function));
            }
        }
        (skolems, nested)
    }
}

/// Text has the same term in any encoding, so it is not copied into the column's.
fn as_stored(value: Expr, own: &DataType, column: &DataType) -> Expr {
    match own.is_string() && column.is_string() {
        true => value,
        false => cast(value, column.clone()),
    }
}

/// The term of a value in `_conflicts`, which holds it as text. A number may be written with the
/// scale of another column that it is linked to.
fn listed_value(ty: &DataType) -> Expr {
    term::constant(match ty {
        DataType::Utf8 => col("value"),
        DataType::Binary => decode(col("value"), lit("hex")),
        exact if exact.is_integer() || matches!(exact, DataType::Decimal128(..)) => {
            try_cast(col("value"), DataType::Decimal256(76, 38))
        }
        other => try_cast(col("value"), other.clone()),
    })
}
