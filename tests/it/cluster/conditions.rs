//! Conditions, denials and cores on a cluster.

use super::servers::Servers;
use crate::conditions::{BY_SOUND, PEOPLE, initial};
use crate::cores::homes;
use crate::support::{Sandbox, error, rows, session};

const RECORDS: &str = "
    CREATE TARGET TABLE record (id BIGINT PRIMARY KEY, name VARCHAR, zip INT, seen DATE, person SURROGATE);
    CREATE MAPPING m AS INSERT INTO record (id, name, zip, seen)
      SELECT value, 'name ' || (value * value % 23), value % 40, DATE '2020-01-01' FROM range(400);
    CREATE DEPENDENCY same AS record(?a, ?n, ?zip, ?s, ?p), record(?b, ?m, ?zip, ?t, ?q)
      WHERE damerau_levenshtein(?n, ?m) < 1 + ?zip % 2 AND ?s < current_date() AND ?n NOT LIKE '%0'
        AND CASE WHEN ?zip IN (1, 2, 3, 4) THEN NULL ELSE date_part('year', ?t) END BETWEEN 2000 AND 2030.5
      -> ?p = ?q;";

#[tokio::test(flavor = "multi_thread")]
async fn executors_evaluate_conditions_and_denials() {
    let servers = Servers::start(Sandbox::new(), 1);
    let (local, remote) = (session(), servers.session().await);
    let script = format!("{RECORDS} CHASE; SELECT * FROM record");
    assert_eq!(rows(&local, &script).await, rows(&remote, &script).await);
    assert_eq!(local.take_warnings(), remote.take_warnings());
    let denial = "CREATE DEPENDENCY near AS record(?a, ?n, ?y, ?s, ?p), record(?b, ?m, ?z, ?t, ?p)
                    WHERE ?a + 200 < ?b -> FALSE;
                  CHASE";
    let message = error(&local, denial).await.to_string();
    assert!(message.contains("matches of the denial near"), "{message}");
    assert_eq!(error(&remote, denial).await.to_string(), message);

    let by_sound = servers.session().await;
    assert_eq!(
        rows(&by_sound, &format!("{PEOPLE} {BY_SOUND}")).await,
        ["4"]
    );
    assert_eq!(by_sound.take_warnings(), [""; 0]);

    let own = servers.session().await;
    own.context().register_udf(initial("soundex"));
    assert_eq!(rows(&own, &format!("{PEOPLE} {BY_SOUND}")).await, ["3"]);
    assert!(own.take_warnings()[0].contains("this chase runs on the client"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_gives_the_local_core() {
    let servers = Servers::start(Sandbox::new(), 1);
    let out = servers.sandbox.path("out");
    let script = |into: &str| {
        let all = "SELECT * FROM lives JOIN home ON home = id JOIN seen USING (name)";
        format!("{} CHASE {into} OPTIONS (core true); {all}", homes(200))
    };
    let (local, remote) = (script(""), script(&format!("INTO '{}'", out.display())));
    let expected = rows(&session(), &local).await;
    assert_eq!(expected.len(), 200);
    assert_eq!(rows(&servers.session().await, &remote).await, expected);
}
