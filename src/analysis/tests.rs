use super::testing::Sketch;
use super::*;

/// Each stage as its wave, its tables and its routing.
fn stages(sketch: Sketch) -> Vec<String> {
    let analysis = sketch.analysis();
    let describe = |stage: &Stage| {
        let names = stage
            .relations
            .iter()
            .map(|it| analysis.scenario.tables[it.table].name.as_str());
        format!(
            "{} {} {:?}",
            stage.wave,
            Vec::from_iter(names).join("+"),
            stage.routing
        )
    };
    analysis.stages.iter().map(describe).collect()
}

fn star() -> Sketch {
    Sketch::new("customer(id@, email, name) sale(no, customer@)")
        .keys("customer(id) customer(email) sale(no)")
        .mapping("customer(C, email, name), sale(no, C)")
}

fn golden() -> Sketch {
    Sketch::new("identity(identifier, customer@) customer(id@, name)")
        .keys("identity(identifier) customer(id)")
        .tgd("identity(i, c) => customer(c, _)")
        .mapping("identity(email, C), customer(C, name)")
        .mapping("identity(device, C), identity(email, C)")
}

#[test]
fn facts_come_before_the_dimension_whose_ids_they_equate() {
    assert_eq!(stages(star()), ["0 sale ByKey", "1 customer BySet"]);
}

#[test]
fn a_dimension_names_its_id_unless_its_key_can_be_overruled() {
    let namers = |sketch: Sketch| {
        let analysis = sketch.analysis();
        let routes = analysis.layouts[0]
            .routes
            .iter()
            .filter(|route| route.naming.is_some());
        Vec::from_iter(
            routes.map(|route| analysis.stages[route.id.0].relations[RelationId(0)].table),
        )
    };
    assert_eq!(namers(star()), [0]);
    assert_eq!(namers(star().resolving()), [1]);
}

#[test]
fn tables_that_one_key_partitions_are_not_cut() {
    let sketch = Sketch::new("product(sku, spec@) spec(id@, weight)").keys("product(sku) spec(id)");
    assert_eq!(
        stages(sketch.mapping("product(sku, S), spec(S, weight)")),
        ["0 product+spec ByKey"]
    );
}

#[test]
fn the_papers_strategy_keeps_whole_saturation_sets() {
    let mut interleaved = star();
    interleaved.0.options.strategy = Strategy::Interleaved;
    assert_eq!(stages(interleaved), ["0 customer+sale BySet"]);
}

#[test]
fn a_foreign_key_to_an_id_is_written_by_the_mappings() {
    assert_eq!(golden().resolving().analysis().foreign_keys.implied, ["d0"]);
    assert_eq!(
        stages(golden().resolving()),
        ["0 identity ByKey", "1 customer ByKey"]
    );
}

#[test]
fn a_foreign_key_whose_value_can_be_overruled_is_fed_from_the_finished_child() {
    let sketch = Sketch::new("customer(no, name) sale(no, customer)")
        .keys("customer(no) sale(no)")
        .tgd("sale(n, c) => customer(c, _)")
        .mapping("sale(no, customer)");
    assert_eq!(stages(sketch.clone()), ["0 customer ByKey", "0 sale ByKey"]);
    assert_eq!(
        stages(sketch.resolving()),
        ["0 sale ByKey", "1 customer ByKey"]
    );
}

#[test]
fn a_table_cannot_feed_itself() {
    let sketch = Sketch::new("staff(no, boss)")
        .keys("staff(no)")
        .tgd("staff(n, b) => staff(b, _)");
    assert_eq!(
        stages(sketch.mapping("staff(no, boss)").resolving()),
        ["0 staff Whole"]
    );
}

#[test]
fn an_egd_is_partitioned_by_what_all_its_atoms_join_on() {
    let sketch = Sketch::new("a(name, zip, p@) b(name, zip, p@)")
        .keys("a(name, zip) b(name, zip)")
        .mapping("a(name, zip, _)")
        .mapping("b(name, zip, _)");
    assert_eq!(
        stages(sketch.clone().egd("a(n, z, p), b(n, z, q)")),
        ["0 a+b ByKey"]
    );
    assert_eq!(
        stages(sketch.clone().egd("a(n, y, p), b(m, y, q)")),
        ["0 a+b BySet"]
    );
    assert_eq!(
        stages(sketch.egd("a(n, y, p), b(m, z, q)")),
        ["0 a+b Whole"]
    );
}

#[test]
fn a_key_fills_a_column_backwards_through_a_tgd() {
    let sketch = Sketch::new("child(k, p) other(k, p)")
        .keys("other(k)")
        .tgd("child(k, p) -> other(k, p)")
        .mapping("child(k, _)")
        .mapping("other(k, p), other(l, X)");
    let contents = Reach::new(&sketch.0.scenario).unwrap()[(0, 1)];
    assert!(contents.constant && contents.invented && contents.filled_elsewhere);
    assert!(!contents.equated && !contents.invented_by_tgd);
}
