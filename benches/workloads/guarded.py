"""An identity graph with golden records, under different policies and guards."""

from harness.sql import Random, numbers
from harness.workload import Workload

LIMIT = """
CREATE DEPENDENCY plausible ON identity (customer_id) ALLOWS 50 (identifier)
  ON CONFLICT REJECT;"""

STEWARD = """
CREATE TARGET TABLE not_same (a VARCHAR, b VARCHAR);
CREATE DEPENDENCY kept_apart AS
  not_same(?a, ?b), identity(?a, ?p), identity(?b, ?p) -> FALSE ON CONFLICT REJECT;
CREATE MAPPING steward AS INSERT INTO not_same SELECT * FROM pairs;"""


def customers(
    rows: int,
    random: Random,
    *,
    kiosks: bool = False,
    account: str = "KEEP PRIORITY",
    keep: str = "PRIORITY",
    guards: str = "",
) -> Workload:
    """People have two addresses and two devices. With `kiosks`, a tenth of them log in
    at 100 shared machines in a third of their visits, which ties them into one set."""
    people = rows // 8

    def email(person: str, which: str) -> str:
        return f"{random.token(f'({person}) * 2 + {which}', 'email')} || '@example.org'"

    def sometimes_wrong(name: str) -> str:
        wrong = random.sometimes(5, "'other'", "i", f"wrong {name}")
        return f"coalesce({wrong}, {random.category(9000, 'k', name)})"

    own = email("k", random.below(2, "i", "address"))
    device = f"'d-' || {random.token('k * 2 + ' + random.below(2, 'i', 'device'), 'd')}"
    if kiosks:
        device = (
            f"CASE WHEN k % 10 = 0 AND {random.below(3, 'i', 'out')} = 0"
            f" THEN {random.category(100, 'i', 'kiosk')} ELSE {device} END"
        )
    return Workload(
        sources={
            "crm": [
                (
                    f"SELECT {own} AS email, 'A' || k AS account,"
                    f" {sometimes_wrong('name')} AS name, {sometimes_wrong('city')} AS city,"
                    f" i AS updated FROM {random.draws(rows // 2, people, 'crm')}"
                )
            ],
            "login": [
                (
                    f"SELECT {device} AS device, {own} AS email"
                    f" FROM {random.draws(rows // 2, people, 'login', rows)}"
                )
            ],
            "pairs": [
                (
                    f"SELECT {email('i * 2', '0')} AS a, {email('i * 2 + 1', '0')} AS b"
                    f" FROM {numbers(min(1000, people // 2))}"
                )
            ],
        },
        definitions=f"""
CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY,
  account VARCHAR ON CONFLICT {account},
  name VARCHAR ON CONFLICT KEEP {keep}, city VARCHAR ON CONFLICT KEEP {keep});
CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
{guards}
CREATE MAPPING from_crm PRIORITY (updated) AS FOR EACH crm EXISTS c
  INSERT INTO identity VALUES (email, c)
  INSERT INTO customer VALUES (c, account, name, city);
CREATE MAPPING from_logins AS FOR EACH login EXISTS c
  INSERT INTO identity VALUES (device, c) INSERT INTO identity VALUES (email, c);""",
    )
