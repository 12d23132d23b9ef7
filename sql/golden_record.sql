-- Golden records from sources that disagree. docs/dirty-data.md walks through it.
CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION 'data/dirty_crm.parquet';
CREATE EXTERNAL TABLE billing STORED AS PARQUET LOCATION 'data/dirty_billing.parquet';
CREATE EXTERNAL TABLE logins STORED AS PARQUET LOCATION 'data/dirty_logins.parquet';

CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, name VARCHAR, city VARCHAR);

-- The latest value wins.
CREATE MAPPING from_crm PRIORITY (updated) AS
  FOR EACH crm EXISTS c
  INSERT INTO identity VALUES (email, c)
  INSERT INTO customer VALUES (c, name, city);

CREATE MAPPING from_billing PRIORITY (updated) AS
  FOR EACH billing EXISTS c
  INSERT INTO identity VALUES (email, c)
  INSERT INTO customer VALUES (c, name, city);

CREATE MAPPING from_logins AS
  FOR EACH logins EXISTS c
  INSERT INTO identity VALUES (device, c)
  INSERT INTO identity VALUES (email, c);

-- A plain CHASE would stop here and list the conflicts. This one finishes, and warns that the
-- device 'unknown' has merged forty customers.
CHASE OPTIONS (on_conflict 'resolve');

CREATE OR REPLACE MAPPING from_logins AS
  FOR EACH (SELECT * FROM logins WHERE device <> 'unknown') EXISTS c
  INSERT INTO identity VALUES (device, c)
  INSERT INTO identity VALUES (email, c);

CHASE INTO 'out/golden_record' OPTIONS (on_conflict 'resolve', overwrite true);
VERIFY;

SELECT column_name, value, mapping, kept FROM _conflicts ORDER BY key, column_name, value;
EXPLAIN ROW FROM customer WHERE name = 'Shop 2';
EXPLAIN ROW FROM identity WHERE identifier IN ('shop2@example.org', 'owner2@example.org');
