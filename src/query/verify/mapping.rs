//! The check of a mapping: its body's rows, as demands on its head.

use arrow::datatypes::DataType;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{Expr, cast, col, try_cast};

use super::head::Head;
use super::report::Finding;
use super::skolem::SkolemTerm;
use super::target::Target;
use crate::error::Result;
use crate::model::{HeadTerm, Mapping};
use crate::query::pattern::{Binding, Pattern, Slot};
use crate::query::relation::{Relation, Variables};
use crate::query::term;

/// The existentials are the first variables, and the arguments of each come next. Every cell that is
/// given a value has a variable of its own after those, since each NULL is an unknown of its own.
pub async fn check(
    target: &Target,
    mapping: &Mapping,
    body: LogicalPlan,
    values: &[Expr],
) -> Result<Finding> {
    let existentials = mapping.existentials.len();
    let mut bindings = Vec::new();
    let mut losses = Vec::new();
    let mut atoms = Vec::new();
    for atom in &mapping.head {
        let facts = target.tables[atom.table].clone();
        let mut slots = Vec::new();
        for (column, head_term) in atom.terms.iter().enumerate() {
            slots.push(match *head_term {
                HeadTerm::Omitted => Slot::Any,
                HeadTerm::Existential(index) => Slot::Variable(index, Binding::Term),
                HeadTerm::Value(index) => {
                    let number = 2 * existentials + bindings.len();
                    let ty = facts.table.columns[column].ty.data_type();
                    let value = cast(values[index].clone(), ty.clone());
                    bindings.push((number, term::constant(value)));
                    if let Some(lost) = target.lost_values(&mapping.name, (atom.table, column))? {
                        let lost = Relation::new(lost, [(number, listed_value(ty))])?;
                        losses.push((number, lost.distinct(&Variables::from([number]))?));
                    }
                    Slot::Variable(number, Binding::Term)
                }
            });
        }
        atoms.push(Pattern { facts, slots });
    }
    let wildcards = bindings.iter().map(|(number, _)| *number).collect();

    let mut finding = Finding::default();
    let mut skolems = Vec::new();
    for (index, existential) in mapping.existentials.iter().enumerate() {
        let Some(arguments) = &existential.arguments else {
            continue;
        };
        let arguments = arguments.iter().map(|argument| match *argument {
            HeadTerm::Value(value) => {
                let constant = term::constant(values[value].clone());
                Some((constant, &mapping.values[value].data_type))
            }
            HeadTerm::Omitted => Some((term::constant(term::null()), &DataType::Null)),
            HeadTerm::Existential(_) => None,
        });
        match arguments.collect() {
            Some(arguments) => {
                let number = existentials + index;
                let (skolem, key) = SkolemTerm::new(&existential.name, index, number, arguments)?;
                bindings.push((number, key));
                skolems.push(skolem);
            }
            None => finding.add(SkolemTerm::nested(&existential.name)),
        }
    }

    let mut demands = Relation::new(body.into(), bindings)?;
    for (number, lost) in losses {
        demands = demands.blank(number, lost)?;
    }
    let names = mapping.existentials.iter().map(|e| e.name.clone());
    let head = Head {
        atoms,
        demands,
        wildcards,
        skolems,
        names: names.enumerate().collect(),
    };
    finding.add(head.check(target).await?);
    Ok(finding)
}

/// The term of a value in `_conflicts`, which holds it as text.
fn listed_value(ty: &DataType) -> Expr {
    let prints_otherwise =
        ty.is_floating() || ty.is_decimal() || matches!(ty, DataType::Timestamp(..));
    if prints_otherwise {
        term::constant(try_cast(col("value"), ty.clone()))
    } else {
        term::constant(col("value"))
    }
}
