use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: dfchase_allocator::MiMalloc = dfchase_allocator::MiMalloc;

fn main() -> ExitCode {
    dfchase_allocator::tune();
    datafusion_chase::run_command_line()
}
