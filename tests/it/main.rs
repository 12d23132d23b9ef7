//! Every integration test, in one binary so that DataFusion is linked once.

mod blocking;
mod certain;
mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod conditions;
mod cores;
mod crashes;
mod csv_files;
#[cfg(feature = "delta")]
mod delta;
mod dirty_data;
mod engine;
mod explain_row;
mod gates;
mod guards;
mod import;
mod lasting;
mod limits;
mod memory;
mod oracle;
mod paper;
mod parameters;
mod parquet_files;
mod policies;
mod portable_files;
mod publishing;
mod s3;
mod s3_publishing;
mod s3_server;
mod scripts;
mod show_script;
mod slt;
mod source_queries;
mod sources;
mod stages;
mod steps;
mod support;
mod text_files;
mod verify;
mod verify_varying;
