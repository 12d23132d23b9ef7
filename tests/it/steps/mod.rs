//! Chases in steps on one machine. `cluster` runs the same shapes on Ballista, and `oracle` has
//! random ones.

pub mod shapes;

use datafusion_chase::{ChaseSession, ErrorKind};

use crate::support::{Setup, error, rows, session};
use shapes::{SHAPES, STITCH, figure};

const NUMBERS: &str = "SELECT value AS i FROM range(1200)";

async fn in_steps(ids_per_task: usize) -> ChaseSession {
    let session = session();
    rows(
        &session,
        &format!("SET chase.ids_per_task = {ids_per_task}"),
    )
    .await;
    session
}

async fn analyze(session: &ChaseSession, script: &str) -> String {
    let script = format!("{script} EXPLAIN ANALYZE CHASE");
    rows(session, &script).await.join("\n")
}

/// A `stride` that is prime to `links` shuffles them.
fn chain(links: usize, stride: usize) -> String {
    format!(
        "CREATE OR REPLACE VIEW login AS SELECT 'n' || n AS device, 'n' || (n + 1) AS email
           FROM (SELECT value * {stride} % {links} AS n FROM range({links}));"
    )
}

/// The identifiers and the people. They are counted here, since the session may have little memory.
async fn people(session: &ChaseSession) -> (usize, usize) {
    let mut people = rows(session, "SELECT person FROM identity").await;
    let identifiers = people.len();
    people.dedup();
    (identifiers, people.len())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_shape_gives_the_same_result_in_steps() {
    let mut warned = false;
    for shape in SHAPES {
        let (plain, stepped) = (session(), in_steps(200).await);
        shape.define(&plain, NUMBERS).await;
        shape.define(&stepped, NUMBERS).await;
        let expected = shape.outcome(&plain, "").await.0;
        warned |= expected.warnings.iter().any(|it| it.contains("'unknown'"));
        let (found, plan) = shape.outcome(&stepped, "").await;
        assert_eq!(found.warnings, expected.warnings, "{}", shape.name);
        assert!(found == expected, "{}", shape.name);
        assert_eq!(figure(&plan, "rounds") > 2, shape.has_rounds, "{plan}");
    }
    assert!(warned);
}

/// A search that passed a label along would take about as many rounds as there are homes.
#[tokio::test(flavor = "multi_thread")]
async fn the_rounds_of_a_chain_grow_with_its_logarithm() {
    for stride in [7919, 1] {
        let mut rounds = Vec::new();
        for links in [1_000, 16_000] {
            let session = in_steps(150).await;
            let plan = analyze(&session, &(chain(links, stride) + STITCH)).await;
            assert_eq!(people(&session).await, (links + 1, 1));
            rounds.push(figure(&plan, "rounds"));
        }
        assert!(rounds[0] > 3 && rounds[1] < 4 * rounds[0], "{rounds:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute without optimisation"]
async fn a_shuffled_chain_of_a_million_links_takes_few_rounds() {
    let session = in_steps(16_000).await;
    let plan = analyze(&session, &(chain(1_000_000, 7919) + STITCH)).await;
    assert_eq!(people(&session).await, (1_000_001, 1));
    assert!((4..40).contains(&figure(&plan, "rounds")), "{plan}");
}

/// Neither the ids nor the rows of the one key would fit.
#[tokio::test(flavor = "multi_thread")]
async fn half_the_rows_may_be_one_component_or_one_key() {
    let limited = Setup {
        memory_limit: Some(600 << 10),
        batch_size: 512,
        ..Setup::default()
    };
    for device in ["'e' || (value + 2)", "'unknown'"] {
        let script = format!(
            "CREATE VIEW login AS SELECT 'e' || value AS email,
               CASE WHEN value % 2 = 0 THEN {device} ELSE 'd' || value END AS device FROM range(50000);
             {STITCH} SET chase.ids_per_task = 1000000;"
        );
        let session = limited.session();
        let plan = analyze(&session, &script).await;
        assert_eq!(people(&session).await, (75_001, 25_001));
        assert!(figure(&plan, "rounds") > 1, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ids_that_outgrow_the_memory_limit_are_connected_in_steps() {
    let limited = Setup {
        memory_limit: Some(600 << 10),
        batch_size: 256,
        ..Setup::default()
    };
    let script = format!(
        "CREATE VIEW login AS SELECT 'd' || value AS device, 'e' || (value - value % 10 / 9) AS email FROM range(40000);
         {STITCH}"
    );
    let (plain, session) = (session(), limited.session());
    let plan = analyze(&session, &script).await;
    assert!(figure(&plan, "rounds") > 1, "{plan}");
    assert!(!analyze(&plain, &script).await.contains("StepsExec"));
    let all = "SELECT * FROM identity";
    assert!(rows(&session, all).await == rows(&plain, all).await);
    rows(
        &session,
        "DROP MAPPING same_person; DROP TARGET TABLE identity",
    )
    .await;
    assert_eq!(session.context().runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn there_can_be_more_shards_than_a_chunk_has_buckets() {
    let (plain, stepped) = (session(), in_steps(1).await);
    let shape = &SHAPES[0];
    shape.define(&plain, NUMBERS).await;
    shape.define(&stepped, NUMBERS).await;
    let (found, plan) = shape.outcome(&stepped, "").await;
    assert!(found == shape.outcome(&plain, "").await.0);
    assert!(figure(&plan, "shards") > 2000, "{plan}");
}

#[tokio::test]
async fn a_conflict_is_the_same_error_in_steps() {
    let golden = &SHAPES[5];
    let mut messages = Vec::new();
    for session in [session(), in_steps(200).await] {
        golden.define(&session, NUMBERS).await;
        let error = error(&session, "CHASE").await;
        assert_eq!(error.kind(), ErrorKind::NoSolution);
        messages.push(error.to_string());
    }
    assert_eq!(messages[0], messages[1]);
}

#[tokio::test]
async fn a_wrong_setting_says_what_is_right() {
    let session = session();
    for statement in ["SET chase.ids_per_task = 'many'", "SET chase.ids = 5"] {
        let message = error(&session, statement).await.to_string();
        assert!(message.contains("chase.ids_per_task"), "{message}");
    }
    let script = "SET chase.ids_per_task = 5; SHOW chase.ids_per_task";
    assert_eq!(rows(&session, script).await, ["chase.ids_per_task|5"]);
}
