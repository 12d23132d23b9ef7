-- The running example of Bonifati, Ileana and Linardi (Figure 1). Researchers who won the same
-- prize share an id_rewarding, and researchers who collaborate share an id_club.
CREATE EXTERNAL TABLE active_researcher STORED AS PARQUET LOCATION 'data/active_researcher.parquet';
CREATE EXTERNAL TABLE awarded_researcher STORED AS PARQUET LOCATION 'data/awarded_researcher.parquet';
CREATE EXTERNAL TABLE researcher_collaboration STORED AS PARQUET LOCATION 'data/researcher_collaboration.parquet';

CREATE TARGET TABLE researcher (
  name VARCHAR, surname VARCHAR, id_rewarding SURROGATE, id_club SURROGATE,
  CONSTRAINT e1 PRIMARY KEY (name, surname)
);
CREATE TARGET TABLE research_prize (
  award VARCHAR, year BIGINT, id_researcher SURROGATE,
  CONSTRAINT e2 PRIMARY KEY (award, year)
);

CREATE MAPPING m1 AS active_researcher(?n, ?s, ?a) -> researcher(?n, ?s, ?Y1, ?Y2);
CREATE MAPPING m2 AS awarded_researcher(?n, ?s, ?p, ?w) -> researcher(?n, ?s, ?T, ?T1), research_prize(?p, ?w, ?T);
CREATE MAPPING m3 AS
  researcher_collaboration(?n1, ?s1, ?n2, ?s2) -> researcher(?n1, ?s1, ?E1, ?E2), researcher(?n2, ?s2, ?E3, ?E2);

CHASE;
SELECT * FROM researcher ORDER BY name;
SELECT * FROM research_prize ORDER BY year;
