-- Golden records from sources that disagree, fit to run unattended. docs/dirty-data.md walks through it.
CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION 'data/dirty_crm.parquet';
CREATE EXTERNAL TABLE billing STORED AS PARQUET LOCATION 'data/dirty_billing.parquet';
CREATE EXTERNAL TABLE logins STORED AS PARQUET LOCATION 'data/dirty_logins.parquet';
CREATE EXTERNAL TABLE steward STORED AS CSV LOCATION 'data/not_same.csv';

-- Each column says which value wins.
CREATE TARGET TABLE customer (
  id         SURROGATE PRIMARY KEY,
  name       VARCHAR   ON CONFLICT KEEP MOST FREQUENT THEN PRIORITY,
  city       VARCHAR   ON CONFLICT KEEP PRIORITY THEN MIN,
  first_seen TIMESTAMP(6) ON CONFLICT KEEP MIN);
CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
CREATE TARGET TABLE not_same (a VARCHAR, b VARCHAR);

-- Guards against wrong links: no customer is huge, and the steward's pairs stay apart.
CREATE DEPENDENCY plausible ON identity (customer_id) ALLOWS 4 (identifier) ON CONFLICT REJECT;
CREATE DEPENDENCY kept_apart AS
  not_same(?a, ?b), identity(?a, ?p), identity(?b, ?p) -> FALSE ON CONFLICT REJECT;

-- Earlier mappings are trusted more, so the doubtful links come last.
CREATE MAPPING from_steward AS INSERT INTO not_same SELECT a, b FROM steward;

CREATE MAPPING from_crm PRIORITY (updated) AS
  FOR EACH crm EXISTS c
  INSERT INTO identity VALUES (email, c)
  INSERT INTO customer VALUES (c, name, city, updated);

CREATE MAPPING from_billing PRIORITY (updated) AS
  FOR EACH billing EXISTS c
  INSERT INTO identity VALUES (email, c)
  INSERT INTO customer VALUES (c, name, city, updated);

-- The fewer people use a device, the more its logins are trusted.
CREATE MAPPING from_logins PRIORITY (-users) AS
  FOR EACH (SELECT *, count(*) OVER (PARTITION BY device) AS users FROM logins) EXISTS c
  INSERT INTO identity VALUES (device, c)
  INSERT INTO identity VALUES (email, c);

-- A missing export stops the run, and leaves the last result in place.
CHASE INTO 'out/golden_record' OPTIONS (overwrite true, fail_on 'empty_source, shrink, over_merge');
VERIFY;

SELECT column_name, value, mapping, kept FROM _conflicts WHERE column_name <> 'first_seen' ORDER BY key, column_name, value;
SELECT mapping, dependency, count(*) AS firings FROM _rejected GROUP BY mapping, dependency ORDER BY firings;
EXPLAIN ROW FROM customer WHERE name = 'Shop 2';
