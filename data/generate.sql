-- Makes the sample files in this folder. Run it from the repository's root:
--   dfchase -f data/generate.sql

-- Figure 1 of Bonifati, Ileana and Linardi, "Functional Dependencies Unleashed for Scalable Data
-- Exchange" (SSDBM 2016).
COPY (SELECT * FROM (VALUES ('Ronald', 'Red', 60), ('John', 'Gray', 33)) AS t (name, surname, age))
TO 'data/active_researcher.parquet';

COPY (SELECT * FROM (VALUES
  ('John', 'Gray', 'Nobel', 2014), ('Wallace', 'Blue', 'Nobel', 1932), ('Fredric', 'Brown', 'Nobel', 1932),
  ('Marlon', 'Bold', 'Nobel', 1954), ('Marlon', 'Bold', 'Nobel', 1972)
) AS t (name, surname, award, year))
TO 'data/awarded_researcher.parquet';

COPY (SELECT * FROM (VALUES ('Ronald', 'Red', 'Matthew', 'Orange'), ('Fredric', 'Brown', 'Miriam', 'White'))
  AS t (name1, surname1, name2, surname2))
TO 'data/researcher_collaboration.parquet';

-- Three systems that each know part of a shop's business customers. All of it is made up.
COPY (SELECT * FROM (VALUES
  ('Orders@Bakery.example', 'Corner Bakery', 'Lyon', 'Food'),
  ('office@cycles.example', 'Canal Cycles', 'Ghent', 'Retail'),
  ('desk@books.example', 'Harbour Books', NULL, 'Retail'),
  ('hello@florist.example', 'Hill Florist', 'Porto', NULL)
) AS t (email, name, city, sector))
TO 'data/crm.parquet';

COPY (SELECT * FROM (VALUES
  ('A-101', 'orders@bakery.example', 'Lyon', 'monthly', 5000),
  ('A-102', 'invoices@cycles.example', NULL, 'yearly', 12000),
  ('A-103', 'desk@books.example', 'Bergen', 'monthly', 800),
  ('A-104', 'accounts@printers.example', 'Turin', 'yearly', 3000)
) AS t (account, email, city, plan, credit))
TO 'data/billing.parquet';

COPY (SELECT * FROM (VALUES
  ('till-1', 'orders@bakery.example'), ('till-1', 'orders@bakery.example'),
  ('laptop-7', 'office@cycles.example'), ('laptop-7', 'invoices@cycles.example'),
  ('phone-3', 'hello@florist.example'),
  ('unknown', 'desk@books.example'), ('unknown', 'accounts@printers.example')
) AS t (device, email))
TO 'data/logins.parquet';

-- The same kind of data with its usual faults: sources that disagree, and a placeholder.
COPY (
  SELECT 'shop' || n || '@example.org' AS email, 'Shop ' || n AS name,
         ['Lyon', 'Ghent', 'Bergen', 'Porto'][n % 4 + 1] AS city, TIMESTAMP '2024-01-15 09:00:00' AS updated
  FROM generate_series(1, 60) AS t (n)
) TO 'data/dirty_crm.parquet';

COPY (SELECT * FROM (VALUES
  ('shop1@example.org', 'Shop 1', 'Ghent', TIMESTAMP '2023-11-02 14:30:00'),
  ('shop2@example.org', 'Shop 2', 'Turin', TIMESTAMP '2024-06-01 08:15:00'),
  ('shop3@example.org', 'SHOP THREE', NULL, TIMESTAMP '2022-03-20 17:45:00'),
  ('shop4@example.org', 'Shop 4', 'Graz', TIMESTAMP '2024-01-15 09:00:00')
) AS t (email, name, city, updated))
TO 'data/dirty_billing.parquet';

COPY (
  SELECT 'device-' || n AS device, 'shop' || n || '@example.org' AS email FROM generate_series(1, 60) AS t (n)
  UNION ALL SELECT 'unknown', 'shop' || n || '@example.org' FROM generate_series(21, 60) AS t (n)
  UNION ALL SELECT 'device-2', 'owner2@example.org'
  ORDER BY 1, 2
) TO 'data/dirty_logins.parquet';
