//! Small versions of the schemas that the engine is measured on, and of skewed inputs.

use datafusion_chase::ChaseSession;

use crate::support::rows;

pub struct Shape {
    pub name: &'static str,
    /// Over a view `numbers` with the column `i`.
    pub definitions: &'static str,
    pub options: &'static str,
    /// Whether ids have to be connected.
    pub has_rounds: bool,
}

const fn shape(name: &'static str, has_rounds: bool, definitions: &'static str) -> Shape {
    Shape {
        name,
        definitions,
        options: "on_conflict 'fail'",
        has_rounds,
    }
}

pub const STITCH: &str = "
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
    CREATE MAPPING same_person AS FOR EACH login EXISTS p
      INSERT INTO identity VALUES (email, p) INSERT INTO identity VALUES (device, p);";

pub const SHAPES: [Shape; 9] = [
    shape(
        "fusion",
        false,
        "CREATE TARGET TABLE car (plate VARCHAR PRIMARY KEY, model VARCHAR, seats BIGINT);
         CREATE MAPPING models AS INSERT INTO car (plate, model) SELECT nullif('p' || (i % 700), 'p3'), 'm' || (i % 7) FROM numbers;
         CREATE MAPPING sizes AS INSERT INTO car (plate, seats) SELECT 'p' || (i + 400), i % 5 FROM numbers;",
    ),
    shape(
        "two keys",
        true,
        "CREATE TARGET TABLE trip (id BIGINT PRIMARY KEY, driver BIGINT, fare DOUBLE);
         CREATE TARGET TABLE driver (licence BIGINT PRIMARY KEY, name VARCHAR UNIQUE, depot VARCHAR);
         CREATE MAPPING driven AS FOR EACH numbers
           INSERT INTO trip (id, driver) VALUES (i, i % 300)
           INSERT INTO driver (licence, name) VALUES (nullif(i % 300, i % 7), 'n' || (i % 300));
         CREATE MAPPING based AS INSERT INTO driver (name, depot) SELECT 'n' || i, 'd' || (i % 9) FROM numbers;",
    ),
    shape(
        "normalize",
        false,
        "CREATE TARGET TABLE book (isbn VARCHAR PRIMARY KEY, print SURROGATE);
         CREATE TARGET TABLE print (id SURROGATE PRIMARY KEY, pages BIGINT, paper SURROGATE);
         CREATE TARGET TABLE paper (id SURROGATE PRIMARY KEY, mill VARCHAR);
         CREATE VIEW paged AS SELECT 'b' || i AS isbn, i % 400 AS pages FROM numbers;
         CREATE VIEW milled AS SELECT 'b' || (i * 2) AS isbn, 'm' || (i % 11) AS mill FROM numbers;
         CREATE MAPPING pages AS paged(?i, ?n) -> book(?i, ?P), print(?P, ?n, ?Q), paper(?Q, ?M);
         CREATE MAPPING mills AS milled(?i, ?m) -> book(?i, ?P), print(?P, ?N, ?Q), paper(?Q, ?m);",
    ),
    shape(
        "stitch",
        true,
        "CREATE VIEW login AS SELECT CASE WHEN i % 4 = 0 THEN 'unknown' ELSE 'd' || (i * 7 % 1500) END AS device,
           nullif('e' || (i * 13 % 997), 'e5') AS email FROM numbers;
         CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
         CREATE MAPPING same_person AS login(?d, ?e) -> identity(?e, ?P), identity(?d, ?P);",
    ),
    shape(
        "star",
        true,
        "CREATE TARGET TABLE guest (id SURROGATE PRIMARY KEY, card VARCHAR UNIQUE, name VARCHAR);
         CREATE TARGET TABLE dish (id SURROGATE PRIMARY KEY, title VARCHAR UNIQUE);
         CREATE TARGET TABLE bill (no BIGINT PRIMARY KEY, guest SURROGATE REFERENCES guest);
         CREATE TARGET TABLE item (no BIGINT REFERENCES bill, line INT, dish SURROGATE REFERENCES dish, PRIMARY KEY (no, line));
         CREATE MAPPING split AS FOR EACH numbers EXISTS g, d
           INSERT INTO guest VALUES (g, CASE WHEN i % 41 > 0 THEN 'c' || (i / 3 % 311) END, CASE WHEN i % 5 = 0 THEN 'n' || (i / 3 % 311) END)
           INSERT INTO dish VALUES (d, 't' || (i * 31 % 97))
           INSERT INTO bill VALUES (i / 3, g) INSERT INTO item VALUES (i / 3, i % 3, d);",
    ),
    Shape {
        options: "on_conflict 'resolve'",
        ..shape(
            "golden",
            true,
            "CREATE TARGET TABLE town (name VARCHAR PRIMARY KEY);
             CREATE TARGET TABLE member (id SURROGATE PRIMARY KEY, town VARCHAR REFERENCES town (name));
             CREATE TARGET TABLE handle (name VARCHAR PRIMARY KEY, member SURROGATE REFERENCES member);
             CREATE MAPPING profiles PRIORITY (i % 5) AS FOR EACH numbers EXISTS m
               INSERT INTO handle VALUES ('a' || (i % 700), m) INSERT INTO member VALUES (m, 't' || (i % 30));
             CREATE MAPPING visits AS FOR EACH numbers EXISTS m
               INSERT INTO handle VALUES ('c' || (i / 2), m) INSERT INTO handle VALUES ('a' || (i / 3 * 2), m);",
        )
    },
    shape(
        "researchers",
        true,
        "CREATE TARGET TABLE player (given VARCHAR, family BIGINT, medal SURROGATE, team SURROGATE, PRIMARY KEY (given, family));
         CREATE TARGET TABLE title (cup VARCHAR, year BIGINT, medal SURROGATE, PRIMARY KEY (cup, year));
         CREATE VIEW won AS SELECT 'g' || (i % 30) AS given, i / 50 AS family, 'c' || (i % 400) AS cup, i % 3 AS year FROM numbers;
         CREATE VIEW paired AS SELECT 'g' || (i % 30) AS a, i / 30 AS b, 'g' || (i % 30 / 4) AS c, i / 60 AS d FROM numbers;
         CREATE MAPPING listed AS INSERT INTO player (given, family) SELECT 'g' || (i % 40), i / 40 FROM numbers;
         CREATE MAPPING titles AS won(?g, ?f, ?c, ?y) -> player(?g, ?f, ?M, ?T), title(?c, ?y, ?M);
         CREATE MAPPING teams AS paired(?a, ?b, ?c, ?d) -> player(?a, ?b, ?M, ?T), player(?c, ?d, ?N, ?T);",
    ),
    shape(
        "hierarchy",
        false,
        "CREATE TARGET TABLE folder (name BIGINT PRIMARY KEY, parent BIGINT);
         CREATE TARGET TABLE below (name BIGINT, ancestor BIGINT);
         CREATE VIEW tree AS SELECT i + 1 AS name, i / 12 AS parent FROM numbers;
         CREATE MAPPING listed AS tree(?n, ?p) -> folder(?n, ?p), below(?n, ?p);
         CREATE DEPENDENCY upwards AS below(?n, ?a), folder(?a, ?p) -> below(?n, ?p);",
    ),
    // The rule has a link key, and a key of two late columns leaves a choice of them.
    shape(
        "matching",
        true,
        "CREATE TARGET TABLE pupil (no BIGINT PRIMARY KEY, name VARCHAR, zip BIGINT, family SURROGATE);
         CREATE TARGET TABLE reader (no BIGINT PRIMARY KEY, name VARCHAR, zip BIGINT, family SURROGATE);
         CREATE MAPPING pupils AS INSERT INTO pupil (no, name, zip) SELECT i, 'n' || (i % 500), i % 2 FROM numbers;
         CREATE MAPPING readers AS INSERT INTO reader (no, name, zip) SELECT i, 'n' || (i % 800), nullif(i % 3, 2) FROM numbers;
         CREATE DEPENDENCY same AS pupil(?a, ?n, ?z, ?f), reader(?b, ?n, ?z, ?g) -> ?f = ?g;",
    ),
];

/// All that a chase gives.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub tables: Vec<Vec<String>>,
    pub warnings: Vec<String>,
}

impl Shape {
    /// `numbers` is a query. The session must be new.
    pub async fn define(&self, session: &ChaseSession, numbers: &str) {
        let script = format!("CREATE VIEW numbers AS {numbers}; {}", self.definitions);
        rows(session, &script).await;
    }

    /// Also returns the text of `EXPLAIN ANALYZE`.
    pub async fn outcome(&self, session: &ChaseSession, into: &str) -> (Outcome, String) {
        let chase = format!("EXPLAIN ANALYZE CHASE {into} OPTIONS ({})", self.options);
        let plan = rows(session, &chase).await.join("\n");
        let (mut tables, warnings) = (Vec::new(), session.take_warnings());
        let names = self.definitions.split("TARGET TABLE ").skip(1);
        let names = Vec::from_iter(names.filter_map(|text| text.split(' ').next()));
        let conflicts = chase.contains("resolve").then_some("_conflicts");
        for name in names.into_iter().chain(conflicts) {
            tables.push(rows(session, &format!("SELECT * FROM {name}")).await);
            assert!(!tables.last().unwrap().is_empty(), "{name} is empty");
        }
        (Outcome { tables, warnings }, plan)
    }
}

/// A small figure of `StepsExec`, in the text of `EXPLAIN ANALYZE`. It may be rounded, as in `1.25 K`.
pub fn figure(plan: &str, name: &str) -> usize {
    let line = plan.lines().find(|line| line.contains("StepsExec:"));
    let after = line.and_then(|line| line.split(&format!("{name}=")).nth(1));
    let text = after.and_then(|it| it.split([',', ']']).next());
    let mut words = text
        .unwrap_or_else(|| panic!("no {name} in {plan}"))
        .split(' ');
    let number: f64 = words.next().unwrap().parse().unwrap();
    (number * if words.next() == Some("K") { 1e3 } else { 1.0 }) as usize
}
