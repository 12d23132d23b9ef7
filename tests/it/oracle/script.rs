//! A case as SQL.

use std::collections::BTreeSet;

use super::case::{
    Atom, Case, Comparison, Fd, FdForm, Mapping, MappingForm, Operator, PriorityForm, Term, Type,
    terms,
};
use super::spelling::{Place, Spelling};

/// The statements that create and fill the sources.
pub fn sources(case: &Case) -> String {
    let mut script = String::new();
    for (index, source) in case.sources.iter().enumerate() {
        script += &format!(
            "CREATE TABLE s{index} ({});\n",
            declare(case, "a", &source.columns, |column| Place::Source(
                index, column
            ))
        );
        if !source.rows.is_empty() {
            let cell = |cell: &Option<String>| match cell {
                Some(constant) => case.spelling.literal(constant, true),
                None => "NULL".into(),
            };
            let rows = source.rows.iter();
            let rows = list(rows.map(|row| format!("({})", list(row.iter().map(cell)))));
            script += &format!("INSERT INTO s{index} VALUES {rows};\n");
        }
    }
    script
}

/// The statements that define the targets, dependencies and mappings.
pub fn definitions(case: &Case) -> String {
    let spelling = case.spelling;
    let targets = |part: &[Atom]| atoms(spelling, "t", part);
    let body =
        |part: &[Atom], condition: &[Comparison]| targets(part) + &filter(spelling, condition);
    // Foreign keys point to later tables, which must exist first.
    let mut statements: Vec<_> = (0..case.tables.len())
        .rev()
        .map(|t| table(case, t))
        .collect();
    let fds = case.fds.iter().filter_map(|fd| dependency(case, fd));
    let tgds = (case.tgds.iter()).map(|tgd| {
        format!(
            "AS {} -> {}",
            body(&tgd.body, &tgd.condition),
            targets(&tgd.head)
        )
    });
    let egds = case.egds.iter().map(|egd| {
        let equalities = egd.equalities.iter();
        let equalities =
            equalities.map(|(a, b)| format!("{} = {}", in_rule(spelling, a), in_rule(spelling, b)));
        let head = if egd.equalities.is_empty() {
            "FALSE".into()
        } else {
            list(equalities)
        };
        format!("AS {} -> {head}", body(&egd.body, &egd.condition))
    });
    for (index, text) in fds.chain(tgds).chain(egds).enumerate() {
        statements.push(format!("CREATE DEPENDENCY d{index} {text}"));
    }
    for (index, mapping) in case.mappings.iter().enumerate() {
        let (priority, body) = (priority(spelling, mapping), mapping_body(spelling, mapping));
        statements.push(format!("CREATE MAPPING m{index}{priority} AS {body}"));
    }
    statements.join(";\n") + ";\n"
}

fn filter(spelling: Spelling, condition: &[Comparison]) -> String {
    let operand = |term: &Term| match term {
        Term::Variable(_) => in_rule(spelling, term),
        _ => in_sql(spelling, term),
    };
    let conjunct = |(index, (a, operator, b)): (usize, &Comparison)| {
        let (a, b) = (operand(a), operand(b));
        let test = match operator {
            Operator::Equal => format!("{a} = {b}"),
            Operator::Unequal => format!("{a} <> {b}"),
            Operator::Less => format!("{a} < {b}"),
            Operator::AsLong => format!("length({a}) = length({b})"),
            Operator::Alike => format!("damerau_levenshtein({a}, {b}) <= 1"),
        };
        format!(" {} {test}", if index == 0 { "WHERE" } else { "AND" })
    };
    condition.iter().enumerate().map(conjunct).collect()
}

fn table(case: &Case, table: usize) -> String {
    let mut parts = vec![declare(case, "c", &case.tables[table], |column| {
        Place::Target(table, column)
    })];
    let keys = case.fds.iter();
    let keys = keys.filter(|fd| fd.table == table && fd.form == FdForm::Key);
    for (index, key) in keys.enumerate() {
        let kind = if index == 0 { "PRIMARY KEY" } else { "UNIQUE" };
        parts.push(format!("{kind} ({})", columns(&key.lhs)));
    }
    for key in case.foreign_keys.iter().filter(|key| key.table == table) {
        parts.push(format!(
            "FOREIGN KEY ({}) REFERENCES t{} ({})",
            columns(&key.columns),
            key.parent,
            columns(&key.parent_columns)
        ));
    }
    format!("CREATE TARGET TABLE t{table} ({})", list(parts))
}

fn dependency(case: &Case, fd: &Fd) -> Option<String> {
    let table = fd.table;
    match fd.form {
        FdForm::Key => None,
        FdForm::Determines => {
            let (lhs, rhs) = (columns(&fd.lhs), columns(&fd.rhs));
            Some(format!("ON t{table} ({lhs}) DETERMINES ({rhs})"))
        }
        FdForm::Rule => {
            let atom = |side: &str| {
                list((0..case.tables[table].len()).map(|column| {
                    let name = if fd.lhs.contains(&column) { "k" } else { side };
                    format!("?{name}{column}")
                }))
            };
            let (x, y) = (atom("x"), atom("y"));
            let equalities = list(fd.rhs.iter().map(|c| format!("?x{c} = ?y{c}")));
            Some(format!("AS t{table}({x}), t{table}({y}) -> {equalities}"))
        }
    }
}

fn priority(spelling: Spelling, mapping: &Mapping) -> String {
    let Some(priority) = &mapping.priority else {
        return String::new();
    };
    let rank = match (&priority.term, mapping.form) {
        (variable @ Term::Variable(_), MappingForm::Rule) => in_rule(spelling, variable),
        (term, _) => in_sql(spelling, term),
    };
    let expression = match priority.form {
        PriorityForm::Plain => rank,
        PriorityForm::Negated => format!("-1 * {rank}"),
        PriorityForm::Quarter => format!("CASE WHEN {rank} > 1000 THEN 1 ELSE {rank} / 4.0 END"),
        PriorityForm::Coalesced => format!("coalesce({rank}, 1.25)"),
    };
    format!(" PRIORITY ({expression})")
}

fn mapping_body(spelling: Spelling, mapping: &Mapping) -> String {
    let source = format!("s{}", mapping.body[0].table);
    let rows = match mapping.form {
        MappingForm::Rule => {
            return format!(
                "{} -> {}",
                atoms(spelling, "s", &mapping.body),
                atoms(spelling, "t", &mapping.head)
            );
        }
        MappingForm::Insert => {
            let (target, values) = insertion(spelling, &mapping.head[0]);
            let values = values.iter().enumerate();
            let values = list(values.map(|(index, value)| format!("{value} AS v{index}")));
            return format!("{target} SELECT {values} FROM {source}");
        }
        MappingForm::ForEachTable => source,
        MappingForm::ForEachQuery => {
            let used = mapping
                .row_variables()
                .into_iter()
                .map(|v| format!(", a{v}"));
            format!(
                "(SELECT 1 AS one{} FROM {source})",
                used.collect::<String>()
            )
        }
    };
    let invented: BTreeSet<_> = terms(&mapping.head)
        .filter_map(|term| match term {
            Term::Existential(index) => Some(format!("e{index}")),
            Term::Skolem(function, _) => Some(format!("f{function}")),
            _ => None,
        })
        .collect();
    let mut text = format!("FOR EACH {rows}");
    if !invented.is_empty() {
        text += &format!(" EXISTS {}", list(invented));
    }
    for (target, values) in mapping.head.iter().map(|atom| insertion(spelling, atom)) {
        text += &format!("\n  {target} VALUES ({})", list(values));
    }
    text
}

/// `INSERT INTO t (columns)`, and the values that go there.
fn insertion(spelling: Spelling, atom: &Atom) -> (String, Vec<String>) {
    let given = atom.terms.iter().enumerate();
    let (indexes, values): (Vec<_>, _) = given
        .filter(|(_, term)| **term != Term::Omitted)
        .map(|(column, term)| (column, in_sql(spelling, term)))
        .unzip();
    (
        format!("INSERT INTO t{} ({})", atom.table, columns(&indexes)),
        values,
    )
}

fn atoms(spelling: Spelling, prefix: &str, atoms: &[Atom]) -> String {
    let terms = |atom: &Atom| list(atom.terms.iter().map(|term| in_rule(spelling, term)));
    list((atoms.iter()).map(|atom| format!("{prefix}{}({})", atom.table, terms(atom))))
}

fn in_rule(spelling: Spelling, term: &Term) -> String {
    spell(spelling, term, "?")
}

fn in_sql(spelling: Spelling, term: &Term) -> String {
    spell(spelling, term, "")
}

fn spell(spelling: Spelling, term: &Term, mark: &str) -> String {
    match term {
        Term::Variable(index) => format!("{mark}a{index}"),
        Term::Existential(index) => format!("{mark}e{index}"),
        Term::Constant(text) => spelling.literal(text, !mark.is_empty()),
        Term::Skolem(function, arguments) => {
            format!(
                "f{function}({})",
                list(arguments.iter().map(|a| spell(spelling, a, mark)))
            )
        }
        Term::Null | Term::Omitted => "NULL".into(),
    }
}

fn declare(case: &Case, prefix: &str, types: &[Type], place: impl Fn(usize) -> Place) -> String {
    list(types.iter().enumerate().map(|(index, ty)| {
        let (sql, _) = case.spelling.column(*ty, place(index));
        format!("{prefix}{index} {sql}")
    }))
}

fn columns(indexes: &[usize]) -> String {
    list(indexes.iter().map(|index| format!("c{index}")))
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}
