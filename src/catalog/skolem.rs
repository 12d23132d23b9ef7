//! Warnings about Skolem terms that run, but probably do not do what their author meant.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use datafusion::execution::SessionState;

use super::Catalog;
use crate::model::{HeadTerm, Scenario, ValueKind};
use crate::sql::MappingForm;

/// One Skolem term.
struct Use {
    /// Such as "the mapping m".
    rule: String,
    /// Whether it is in a rule, where nothing marks its name as invented.
    undeclared: bool,
    /// The type of each argument that has one, and the argument as SQL if it is in a mapping.
    arguments: Vec<Option<(DataType, Option<String>)>>,
}

impl Catalog {
    /// At most two warnings per function. `scenario` is this catalog's, as it is bound now.
    pub fn skolem_warnings(&self, scenario: &Scenario, state: &SessionState) -> Vec<String> {
        let mut warnings = Vec::new();
        for (function, uses) in self.skolem_uses(scenario) {
            let undeclared = uses.iter().find(|found| found.undeclared);
            if let Some(Use { rule, .. }) = undeclared.filter(|_| is_sql_function(function, state))
            {
                warnings.push(format!(
                    "{function}(...) in {rule} is a Skolem term, which invents a value, and not the SQL \
                     function {function}. To compute a value, use a mapping with FOR EACH; to \
                     invent one, choose another name"
                ));
            }
            warnings.extend(never_meet(function, &uses));
        }
        warnings
    }

    fn skolem_uses<'a>(&self, scenario: &'a Scenario) -> BTreeMap<&'a str, Vec<Use>> {
        let mut uses: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (mapping, defined) in scenario.mappings.iter().zip(&self.mappings) {
            let sql = |argument: &HeadTerm| match argument {
                HeadTerm::Value(value) => Some(mapping.values[*value].sql.clone()),
                _ => None,
            };
            for term in mapping.skolem_terms() {
                let arguments = term.types.into_iter().zip(term.arguments);
                let arguments = arguments.map(|(ty, argument)| Some((ty?, sql(argument))));
                uses.entry(term.function).or_default().push(Use {
                    rule: format!("the mapping {}", mapping.name),
                    undeclared: matches!(defined.ast.form, MappingForm::Rule { .. }),
                    arguments: arguments.collect(),
                });
            }
        }
        for tgd in &scenario.tgds {
            for term in tgd.skolem_terms(&scenario.tables) {
                let arguments = term.types.into_iter();
                uses.entry(term.function).or_default().push(Use {
                    rule: format!("the dependency {}", tgd.name),
                    undeclared: true,
                    arguments: arguments.map(|ty| Some((ty?, None))).collect(),
                });
            }
        }
        uses
    }
}

fn is_sql_function(name: &str, state: &SessionState) -> bool {
    state.scalar_functions().contains_key(name)
        || state.higher_order_functions().contains_key(name)
        || state.aggregate_functions().contains_key(name)
        || state.window_functions().contains_key(name)
}

/// Describes two of the uses whose arguments can never be equal, if there are such.
fn never_meet(function: &str, uses: &[Use]) -> Option<String> {
    let first = uses.first()?;
    let arity = first.arguments.len();
    if let Some(other) = uses.iter().find(|other| other.arguments.len() != arity) {
        return Some(format!(
            "the Skolem function {function} has {} in {} and {} in {}, so the two never give the \
             same value. If they should, give both the same arguments; if not, rename one",
            super::table::count(arity, "argument"),
            first.rule,
            other.arguments.len(),
            other.rule,
        ));
    }
    (0..arity).find_map(|place| {
        let mut typed = uses.iter().filter_map(|found| {
            let (data_type, sql) = found.arguments[place].as_ref()?;
            Some(Argument {
                rule: &found.rule,
                kind: ValueKind::of(data_type),
                data_type,
                sql: sql.as_deref(),
            })
        });
        let first = typed.next()?;
        let other = typed.find(|other| other.kind != first.kind)?;
        Some(describe(function, place, [first, other]))
    })
}

struct Argument<'a> {
    rule: &'a str,
    kind: ValueKind,
    data_type: &'a DataType,
    sql: Option<&'a str>,
}

fn describe(function: &str, place: usize, [a, b]: [Argument; 2]) -> String {
    let is_timestamp = |argument: &Argument| matches!(argument.kind, ValueKind::Timestamp { .. });
    let outcome = match is_timestamp(&a) && is_timestamp(&b) && a.sql.and(b.sql).is_some() {
        true => "so the one without is read as UTC",
        false => "so the two never give the same value",
    };
    // Every value has a text and every number a float, so those casts neither fail nor truncate.
    let holds_both =
        b.data_type.is_string() || (a.kind == ValueKind::Exact && b.kind == ValueKind::Float);
    let (changed, kept) = match a.sql.is_some() && (b.sql.is_none() || holds_both) {
        true => (&a, &b),
        false => (&b, &a),
    };
    let remedy = match changed.sql {
        Some(sql) => format!("write {} in {}", cast(sql, kept.data_type), changed.rule),
        None => "give both one type".to_owned(),
    };
    format!(
        "argument {} of the Skolem function {function} is {} in {} and {} in {}, {outcome}. To \
         compare them as one type, {remedy}",
        place + 1,
        a.kind,
        a.rule,
        b.kind,
        b.rule,
    )
}

fn cast(sql: &str, to: &DataType) -> String {
    let name = match to {
        DataType::Utf8 => "VARCHAR".to_owned(),
        DataType::Binary => "BYTEA".to_owned(),
        DataType::Boolean => "BOOLEAN".to_owned(),
        DataType::Date32 => "DATE".to_owned(),
        DataType::Float32 => "REAL".to_owned(),
        DataType::Float64 => "DOUBLE".to_owned(),
        DataType::Timestamp(_, None) => "TIMESTAMP".to_owned(),
        DataType::Decimal128(precision, scale) => format!("DECIMAL({precision}, {scale})"),
        integer if integer.is_integer() && *integer != DataType::UInt64 => "BIGINT".to_owned(),
        other => return format!("arrow_cast({sql}, '{other}')"),
    };
    format!("CAST({sql} AS {name})")
}
