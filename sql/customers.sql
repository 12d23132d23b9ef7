-- Three systems each know part of a customer. Their records are stitched by the e-mail addresses
-- and devices they share, fused into one customer, and split over four tables.
CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION 'data/crm.parquet';
CREATE EXTERNAL TABLE billing STORED AS PARQUET LOCATION 'data/billing.parquet';
CREATE EXTERNAL TABLE logins STORED AS PARQUET LOCATION 'data/logins.parquet';

CREATE TARGET TABLE sector (id SURROGATE PRIMARY KEY, name VARCHAR UNIQUE);
CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, name VARCHAR, city VARCHAR, sector_id SURROGATE);
CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
CREATE TARGET TABLE account (
  number VARCHAR PRIMARY KEY, customer_id SURROGATE REFERENCES customer (id), plan VARCHAR, credit BIGINT
);

CREATE MAPPING from_crm AS
  FOR EACH crm EXISTS c, s
  INSERT INTO identity VALUES (lower(email), c)
  INSERT INTO customer VALUES (c, name, city, s)
  INSERT INTO sector VALUES (s, sector);

CREATE MAPPING from_billing AS
  FOR EACH billing EXISTS c
  INSERT INTO identity VALUES (lower(email), c)
  INSERT INTO customer (id, city) VALUES (c, city)
  INSERT INTO account VALUES (account, c, plan, credit);

-- Two addresses that are used on one device belong to one customer.
CREATE MAPPING from_logins AS
  FOR EACH (SELECT device, lower(email) AS email FROM logins WHERE device <> 'unknown') EXISTS c
  INSERT INTO identity VALUES (device, c)
  INSERT INTO identity VALUES (email, c);

CHASE INTO 'out/customers' OPTIONS (overwrite true);

SELECT c.name, c.city, s.name AS sector, a.plan, string_agg(identifier, ', ' ORDER BY identifier) AS identifiers
FROM customer c
JOIN identity i ON i.customer_id = c.id
LEFT JOIN sector s ON s.id = c.sector_id
LEFT JOIN account a ON a.customer_id = c.id
GROUP BY c.id, c.name, c.city, s.name, a.plan
ORDER BY c.name;
