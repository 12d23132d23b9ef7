use arrow::array::{AsArray, StringArray};

use super::*;
use crate::analysis::testing::Sketch;
use crate::analysis::{AssignmentColumn, StageId};
use crate::index::IndexVec;
use crate::rows::{Chunk, Column, Slice};

struct Unlimited;

impl Supervisor for Unlimited {
    fn threads(&self) -> usize {
        1
    }

    fn check(&self, _: usize) -> Result<()> {
        Ok(())
    }
}

/// Chases the only stage of a sketch with one block, and returns its last table's rows and the number
/// of clashes. Each of `rows` has the mapping's values, with `-` for NULL.
fn chase(sketch: Sketch, rows: &[&str]) -> (Vec<String>, usize) {
    let (analysis, id) = (sketch.analysis(), StageId(0));
    let (stage, block) = (
        &analysis.stages[id],
        analysis.stages[id].blocks.first().unwrap(),
    );
    let column = |&column: &usize| match analysis.layouts[0].columns[column] {
        AssignmentColumn::Value { value, .. } => {
            let (values, mut own) = (
                rows.iter().map(|row| row.split(' ').nth(value)),
                Column::new(0),
            );
            own.append(&StringArray::from_iter(
                values.map(|it| it.filter(|&it| it != "-")),
            ));
            own
        }
        _ => Column::from_values((0..rows.len() as u128).map(u128::to_be_bytes).collect()),
    };
    let mut chunk = Chunk {
        columns: block.columns.iter().map(column).collect(),
    };
    let interner = Some(Interner::new(stage)).filter(|_| !block.interned.is_empty());
    interner.iter().for_each(|it| it.intern(block, &mut chunk));
    let slices: IndexVec<_, Vec<Slice>> = stage.blocks.map(|_| vec![(&chunk, 0..rows.len())]);
    let mut instance =
        Instance::load(&analysis, id, &slices, interner.as_ref(), &Unlimited).unwrap();
    instance.chase().unwrap();
    let relation = stage.relations.indexes().last().unwrap();
    let columns = instance
        .gather(relation, &instance.facts(relation).alive())
        .unwrap();
    let text = |row| {
        let texts = columns.iter().filter_map(|it| it.as_string_opt::<i32>());
        Vec::from_iter(texts.map(|it| it.iter().nth(row).flatten().unwrap_or("-"))).join(" ")
    };
    let mut rows = Vec::from_iter((0..columns[0].len()).map(text));
    rows.sort();
    (rows, instance.clashes().len())
}

fn people() -> Sketch {
    Sketch::new("person(email, phone, name)")
        .keys("person(email) person(phone)")
        .mapping("person(e, p, n)")
}

#[test]
fn a_key_that_one_fd_fills_merges_rows_under_another() {
    let (rows, clashes) = chase(people(), &["a - Ada", "a 1 -", "- 1 -", "- - Bo"]);
    assert_eq!(
        (rows, clashes),
        (vec!["- - Bo".to_owned(), "a 1 Ada".to_owned()], 0)
    );
}

#[test]
fn constants_of_equal_rank_clash_and_leave_an_unknown() {
    let (rows, clashes) = chase(people().resolving(), &["a 1 Ada", "a 1 Adda"]);
    assert_eq!((rows, clashes), (vec!["a 1 -".to_owned()], 1));
}

#[test]
fn a_recursive_tgd_runs_to_its_fixpoint() {
    let sketch = Sketch::new("path(from, to)")
        .mapping("path(a, b)")
        .tgd("path(a, b), path(b, c) -> path(a, c)");
    let (rows, _) = chase(sketch, &["1 2", "2 3", "3 4", "1 3"]);
    assert_eq!(rows, ["1 2", "1 3", "1 4", "2 3", "2 4", "3 4"]);
}

#[test]
fn an_egd_that_changes_a_value_lets_a_tgd_match_again() {
    let sketch = Sketch::new("e(name, boss) above(low, high)")
        .mapping("e(n, b)")
        .egd("e(n, p), e(n, q)")
        .tgd("e(a, b), e(b, c) -> above(a, c)");
    let (rows, _) = chase(sketch, &["ada -", "ada bo", "bo cy"]);
    assert_eq!(rows, ["ada cy"]);
}
