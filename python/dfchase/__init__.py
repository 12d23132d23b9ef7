"""Merge records from several sources into clean tables, by declaring what they must satisfy.

A `Session` runs SQL over files and data frames, and gives each statement's rows as a `Result`:

>>> import dfchase
>>> session = dfchase.Session()
>>> session.sql('''
...     CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, name VARCHAR, city VARCHAR);
...     CREATE MAPPING names  AS INSERT INTO person (email, name) VALUES ($email, 'Ada');
...     CREATE MAPPING cities AS INSERT INTO person (email, city) VALUES ($email, 'Oslo');
...     CHASE;
...     SELECT * FROM person
... ''', params={"email": "ada@example.org"})
+-----------------+------+------+
| email           | name | city |
+-----------------+------+------+
| ada@example.org | Ada  | Oslo |
+-----------------+------+------+
"""

from dfchase._errors import ChaseWarning, Error, NoSolution
from dfchase._native import __version__
from dfchase._result import Result
from dfchase._session import Session

__all__ = ["ChaseWarning", "Error", "NoSolution", "Result", "Session", "__version__"]

# Tracebacks and pickles then show the names that users write.
for _class in (ChaseWarning, Error, NoSolution, Result, Session):
    _class.__module__ = __name__
