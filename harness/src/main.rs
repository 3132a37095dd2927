//! The `weir` command.

fn main() -> std::process::ExitCode {
    weir_harness::Harness::new().main()
}
