"""The schemas that people write first: stars, golden records, matching and hierarchies."""

from harness.sql import Random, numbers
from harness.workload import Workload
from workloads.integration import COMPONENTS, fuse, write


def appointments(rows: int, random: Random) -> dict[str, list[str]]:
    """One flat export that repeats each patient and each doctor, in no order."""
    patient = random.below(rows // 20, "i", "patient")
    doctor = random.below(rows // 500, "i", "doctor")
    return {
        "export": [
            f"""SELECT i AS number, 'P' || {random.token("p", "card")} AS card,
                {random.token("p", "name")} AS name, {random.category(700, "p", "town")} AS town,
                'L-' || (d * 7) AS licence, {random.category(40, "d", "field")} AS field,
                {random.below(90, "i", "minutes")} AS minutes
                FROM (SELECT i, {patient} AS p, {doctor} AS d FROM {numbers(rows)})"""
        ]
    }


STAR_BASELINE = (
    write(
        "patient",
        f"SELECT unhex(md5(card)) AS id, * FROM ({fuse('card', ['name', 'town'], 'export')})",
    )
    + write(
        "doctor",
        f"SELECT unhex(md5(licence)) AS id, * FROM ({fuse('licence', ['field'], 'export')})",
    )
    + write(
        "appointment",
        """SELECT number, patient.id AS patient_id, doctor.id AS doctor_id, minutes FROM export
           JOIN 'out/patient/*.parquet' patient USING (card)
           JOIN 'out/doctor/*.parquet' doctor USING (licence)""",
    )
)
STAR_CHECKS = (
    "SELECT card, name, town FROM patient",
    "SELECT licence, field FROM doctor",
    """SELECT number, card, licence, minutes FROM appointment
       JOIN patient ON patient_id = patient.id JOIN doctor ON doctor_id = doctor.id""",
)


def star_schema(
    rows: int, random: Random, key: str, patient: str, doctor: str
) -> Workload:
    definitions = f"""
CREATE TARGET TABLE patient (id SURROGATE PRIMARY KEY, card VARCHAR {key}, name VARCHAR, town VARCHAR);
CREATE TARGET TABLE doctor (id SURROGATE PRIMARY KEY, licence VARCHAR {key}, field VARCHAR);
CREATE TARGET TABLE appointment (number BIGINT PRIMARY KEY, patient_id SURROGATE REFERENCES patient,
  doctor_id SURROGATE REFERENCES doctor, minutes BIGINT);
CREATE MAPPING split AS FOR EACH export EXISTS p, d
  INSERT INTO patient VALUES ({patient}, card, name, town)
  INSERT INTO doctor VALUES ({doctor}, licence, field)
  INSERT INTO appointment VALUES (number, {patient}, {doctor}, minutes);"""
    return Workload(appointments(rows, random), definitions, STAR_BASELINE, STAR_CHECKS)


def star(rows: int, random: Random) -> Workload:
    """A fact table and two dimensions, whose natural keys decide their ids."""
    return star_schema(rows, random, "UNIQUE", "p", "d")


def skolem_star(rows: int, random: Random) -> Workload:
    """The same, with Skolem terms for the ids."""
    return star_schema(rows, random, "", "p(card)", "d(licence)")


def golden_record(rows: int, random: Random) -> Workload:
    """Stitched visitors get their latest town, and a foreign key adds those who have none."""
    people = rows // 7
    cookie = random.token(f"k * 3 + {random.below(3, 'i', 'browser')}", "cookie")
    account = random.token(f"k * 2 + {random.below(2, 'i', 'member')}", "account")
    moved = f"k + CAST({random.below(25, 'i', 'moved')} = 0 AS BIGINT)"
    return Workload(
        sources={
            "visit": [
                f"""SELECT 'c-' || {cookie} AS cookie, 'user-' || {account} AS account
                    FROM {random.draws(rows * 2 // 3, people, "visit")}"""
            ],
            "profile": [
                f"""SELECT 'user-' || {account} AS account, i AS saved,
                    {random.category(900, moved, "town")} AS town
                    FROM {random.draws(rows // 3, people, "profile")}"""
            ],
        },
        definitions="""
CREATE TARGET TABLE visitor (id SURROGATE PRIMARY KEY, town VARCHAR);
CREATE TARGET TABLE handle (name VARCHAR PRIMARY KEY, visitor SURROGATE REFERENCES visitor);
CREATE MAPPING seen_together AS visit(?cookie, ?account) -> handle(?cookie, ?V), handle(?account, ?V);
CREATE MAPPING described PRIORITY (saved) AS FOR EACH profile EXISTS v
  INSERT INTO handle VALUES (account, v)
  INSERT INTO visitor VALUES (v, town);""",
        options="on_conflict 'resolve'",
        baseline="""
CREATE TABLE pair AS SELECT DISTINCT cookie, account FROM visit;
CREATE TABLE account AS SELECT account, row_number() OVER () AS node
  FROM (SELECT account FROM pair UNION SELECT account FROM profile);"""
        + COMPONENTS
        + "CREATE TABLE member AS FROM rooted;"
        + write(
            "handle", "SELECT name, unhex(md5(root::VARCHAR)) AS visitor FROM member"
        )
        + write(
            "visitor",
            """SELECT unhex(md5(root::VARCHAR)) AS id, arg_max(town, saved) AS town
               FROM member LEFT JOIN profile ON name = account GROUP BY root""",
        ),
        checks=(
            """SELECT name, town, min(name) OVER (PARTITION BY id)
               FROM handle FULL JOIN visitor ON handle.visitor = id""",
        ),
    )


def matching(rows: int, random: Random) -> Workload:
    """An egd gives members and donors who have the same name and postcode one id."""

    def source(stream: str) -> list[str]:
        return [
            f"""SELECT i AS number, {random.token("k / 4", "name")} AS name,
                {random.below(20_000, "k", "postcode")} AS postcode
                FROM {random.draws(rows // 2, rows // 2, stream)}"""
        ]

    def identified(table: str, source: str) -> str:
        return write(
            table,
            f"""SELECT number, name, postcode,
                coalesce(person, unhex(md5('{table}' || number))) AS person
                FROM {source} LEFT JOIN common USING (name, postcode)""",
        )

    return Workload(
        sources={"roll": source("roll"), "gifts": source("gifts")},
        definitions="""
CREATE TARGET TABLE member (number BIGINT PRIMARY KEY, name VARCHAR, postcode BIGINT, person SURROGATE);
CREATE TARGET TABLE donor (number BIGINT PRIMARY KEY, name VARCHAR, postcode BIGINT, person SURROGATE);
CREATE MAPPING members AS INSERT INTO member (number, name, postcode) SELECT * FROM roll;
CREATE MAPPING donors AS INSERT INTO donor (number, name, postcode) SELECT * FROM gifts;
CREATE DEPENDENCY same_person AS
  member(?m, ?name, ?postcode, ?p), donor(?d, ?name, ?postcode, ?q) -> ?p = ?q;""",
        baseline="""CREATE TABLE common AS SELECT *, unhex(md5(name || '/' || postcode)) AS person
            FROM (SELECT name, postcode FROM roll INTERSECT SELECT name, postcode FROM gifts);"""
        + identified("member", "roll")
        + identified("donor", "gifts"),
        checks=(
            """SELECT code, name, postcode, min(code) OVER (PARTITION BY person) FROM (
                 SELECT number * 2 AS code, name, postcode, person FROM member
                 UNION ALL SELECT number * 2 + 1, name, postcode, person FROM donor)""",
        ),
    )


def hierarchy(rows: int, random: Random) -> Workload:
    """A recursive tgd lists everyone above each employee, from a quarter of the rows."""
    boss = f"{random.below(2**40, 'i', 'boss')} % (i / 6)"
    return Workload(
        sources={
            "staff": [
                f"""SELECT {random.token("i", "name")} AS name, {random.token("b", "name")} AS boss
                    FROM (SELECT i, {boss} AS b FROM {numbers(max(rows // 4, 501), 500)})"""
            ]
        },
        definitions="""
CREATE TARGET TABLE employee (name VARCHAR PRIMARY KEY, boss VARCHAR);
CREATE TARGET TABLE reports (name VARCHAR, senior VARCHAR);
CREATE MAPPING hired AS staff(?name, ?boss) -> employee(?name, ?boss), reports(?name, ?boss);
CREATE DEPENDENCY upwards AS reports(?name, ?senior), employee(?senior, ?boss) -> reports(?name, ?boss);""",
        baseline="CREATE TABLE held AS FROM staff;"
        + write("employee", "FROM held")
        + write(
            "reports",
            """WITH RECURSIVE up(name, senior) AS (FROM held UNION
                 SELECT up.name, boss FROM up JOIN held ON held.name = senior) FROM up""",
        ),
        checks=("SELECT name, boss FROM employee", "SELECT name, senior FROM reports"),
    )
