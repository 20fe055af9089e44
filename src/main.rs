//! The `orrery` command.

fn main() -> std::process::ExitCode {
    orrery::cli::main()
}
