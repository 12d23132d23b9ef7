//! Every integration test, in one binary so that DataFusion is linked once.

mod certain;
mod crashes;
mod csv_files;
mod import;
mod publishing;
mod s3;
mod s3_server;
mod scripts;
mod show_script;
mod slt;
mod source_queries;
mod sources;
mod support;
mod verify;
