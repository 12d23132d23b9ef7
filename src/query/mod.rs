//! Questions about a result, asked with ordinary DataFusion queries.
