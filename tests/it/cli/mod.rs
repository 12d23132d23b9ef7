//! The binary, seen from outside.

mod arguments;
mod formats;
mod repl;
mod signals;
mod terminal;

/// Two mappings that fill one row.
const PEOPLE: &str = "
    CREATE TABLE crm (email VARCHAR, name VARCHAR) AS VALUES ('a@x', 'Ada');
    CREATE TABLE shop (email VARCHAR, city VARCHAR) AS VALUES ('a@x', 'London');
    CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, id SURROGATE, name VARCHAR, city VARCHAR);
    CREATE MAPPING from_crm AS INSERT INTO person (email, name) SELECT * FROM crm;
    CREATE MAPPING from_shop AS INSERT INTO person (email, city) SELECT * FROM shop;";

/// A chase that reads for days.
const ENDLESS: &str = "
    CREATE TARGET TABLE endless (k BIGINT PRIMARY KEY, v BIGINT);
    CREATE MAPPING numbers AS
      INSERT INTO endless SELECT value, value % 7 AS v FROM generate_series(1, 1000000000000);";
