"""The workloads in Polars, with SciPy for connected components.

`polars_jobs.py WORKLOAD` reads `in/` and writes `out/`. Like the SQL, these check no dependency.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path

import polars as pl


def read(table: str) -> pl.LazyFrame:
    return pl.scan_parquet(f"in/{table}/*.parquet")


def save(tables: dict[str, pl.LazyFrame]) -> None:
    sinks = [
        rows.sink_parquet(
            Path("out", name, "rows.parquet"),
            compression="snappy",
            maintain_order=False,
            mkdir=True,
            lazy=True,
        )
        for name, rows in tables.items()
    ]
    pl.collect_all(sinks, engine="streaming")


def held(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Computes what is used twice only once."""
    return rows.collect(engine="streaming").lazy()


def fused(key: str, *parts: pl.LazyFrame) -> pl.LazyFrame:
    together = pl.concat(parts, how="diagonal")
    return together.group_by(key).agg(pl.all().first(ignore_nulls=True))


def visitors(more_accounts: list[pl.LazyFrame]) -> pl.LazyFrame:
    """Each cookie and account, with the number of its connected component."""
    visits = held(read("visit"))
    sides = [visits.select(name="cookie"), visits.select(name="account")]
    names = pl.concat(sides + more_accounts).unique().with_row_index("node").collect()
    ends = [
        side.join(names.lazy(), on="name", maintain_order="left").collect()["node"]
        for side in sides
    ]
    sparse = importlib.import_module("scipy.sparse")
    marks = pl.repeat(True, len(ends[0]), eager=True).to_numpy()
    places = tuple(end.to_numpy() for end in ends)
    graph = sparse.coo_array((marks, places), shape=(len(names), len(names)))
    _, numbers = sparse.csgraph.connected_components(graph, directed=False)
    return names.select("name", visitor=pl.Series(numbers)).lazy()


def fusion() -> None:
    save({"vehicle": fused("vin", *map(read, ("registry", "insurer", "workshop")))})


def two_halves() -> None:
    save({"record": fused("id", read("east"), read("west"))})


def partitioning() -> None:
    rows = held(fused("code", read("sales"), read("boarding")))
    trip, payment = pl.col("code").hash(1), pl.col("code").hash(2)
    booking = rows.select("code", "passenger", "seat", trip_id=trip, payment_id=payment)
    save(
        {
            "booking": booking,
            "trip": rows.select("origin", "miles", id=trip),
            "payment": rows.select("card", "cents", id=payment),
        }
    )


def stitching() -> None:
    save({"handle": visitors([])})


def golden_record() -> None:
    profiles = held(read("profile"))
    handles = visitors([profiles.select(name="account")])
    described = handles.join(profiles, left_on="name", right_on="account", how="left")
    latest = pl.col("town").sort_by("saved").last()
    save({"handle": handles, "visitor": described.group_by(id="visitor").agg(latest)})


def two_keys() -> None:
    rows, email, phone = held(read("signup")), pl.col("email"), pl.col("phone")
    mailed = rows.filter(email.is_not_null())
    bridge = mailed.filter(phone.is_not_null()).select("email", "phone").unique()
    phoned = rows.filter(email.is_null(), phone.is_not_null()).drop("email")
    phoned = held(phoned.join(bridge, on="phone", how="left"))
    parts = [
        fused("email", mailed, phoned.filter(email.is_not_null())),
        fused("phone", phoned.filter(email.is_null())),
        rows.filter(email.is_null(), phone.is_null()).unique(),
    ]
    save({"contact": pl.concat(parts, how="diagonal")})


def late_key() -> None:
    known, barcode = held(fused("sku", read("stock"), read("scans"))), pl.col("barcode")
    label = pl.when(barcode.is_null()).then(pl.col("sku").hash())
    coded = known.select("barcode", "units").drop_nulls()
    parts = [
        fused("barcode", coded, read("titles")),
        known.filter(barcode.is_null()).select("units", barcode__label=label),
    ]
    save(
        {
            "item": known.select("sku", "barcode", barcode__label=label),
            "article": pl.concat(parts, how="diagonal"),
        }
    )


def no_dependency() -> None:
    save({"heard": read("play").unique()})


def foreign_key() -> None:
    senders = fused("id", read("client"), read("shipment").select(id="sender"))
    save({"parcel": fused("id", read("shipment")), "sender": senders})


def star() -> None:
    rows = read("export")
    patient, doctor = pl.col("card").hash(), pl.col("licence").hash()
    patients = fused("card", rows.select("card", "name", "town"))
    doctors = fused("licence", rows.select("licence", "field"))
    save(
        {
            "patient": patients.with_columns(id=patient),
            "doctor": doctors.with_columns(id=doctor),
            "appointment": rows.select(
                "number", "minutes", patient_id=patient, doctor_id=doctor
            ),
        }
    )


def matching() -> None:
    key = ["name", "postcode"]
    sides = {"member": held(read("roll")), "donor": held(read("gifts"))}
    common = sides["member"].select(key).unique().join(sides["donor"], key, how="semi")
    common = held(common.with_columns(person=pl.struct(key).hash()))
    save(
        {
            table: rows.join(common, key, how="left").with_columns(
                pl.col("person").fill_null(pl.col("number").hash(seed))
            )
            for seed, (table, rows) in enumerate(sides.items())
        }
    )


def hierarchy() -> None:
    staff = read("staff").collect()
    steps = [staff.select("name", senior="boss")]
    while not steps[-1].is_empty():
        higher = steps[-1].join(staff, left_on="senior", right_on="name")
        steps.append(higher.select("name", senior="boss"))
    save({"employee": staff.lazy(), "reports": pl.concat(steps).lazy().unique()})


JOBS: dict[str, Callable[[], None]] = {
    "fusion": fusion,
    "partitioning": partitioning,
    "stitching": stitching,
    "star": star,
    "skolem-star": star,
    "golden-record": golden_record,
    "matching": matching,
    "hierarchy": hierarchy,
    "two-keys": two_keys,
    "late-key": late_key,
    "wide": two_halves,
    "long-strings": two_halves,
    "hot-key": two_halves,
    "no-dependency": no_dependency,
    "small-files": two_halves,
    "foreign-key": foreign_key,
}

if __name__ == "__main__":
    JOBS[sys.argv[1]]()
