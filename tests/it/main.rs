//! Every integration test, in one binary so that DataFusion is linked once.

mod crashes;
mod csv_files;
mod publishing;
mod s3;
mod s3_server;
mod sources;
mod support;
