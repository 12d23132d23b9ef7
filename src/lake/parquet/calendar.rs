//! The calendar of Spark 2, and of later versions in `LEGACY` mode: Julian before October 1582.
//! Parquet and Arrow are Gregorian throughout, so they give the same day number another date.

/// 1582-10-15, in days since 1970.
pub const FIRST_GREGORIAN_DAY: i64 = -141_427;

/// 1900-01-01. Before it, that Spark also has other offsets for time zones.
pub const FIRST_DAY_OF_AGREED_ZONES: i64 = -25_567;

/// The Gregorian day that has the year, month and day of this one. As in Spark, a 29 February
/// that only the Julian calendar has becomes 1 March.
pub fn gregorian_day(day: i64) -> i64 {
    /// 0000-03-01 in the Julian calendar. Years counted from March end with their leap day.
    const ORIGIN: i64 = -719_470;
    if day >= FIRST_GREGORIAN_DAY {
        return day;
    }
    let year = (4 * (day - ORIGIN) + 3).div_euclid(1461);
    day + 2 - year.div_euclid(100) + year.div_euclid(400)
}
