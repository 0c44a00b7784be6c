//! The `pblimp` command.

fn main() -> std::process::ExitCode {
    pblimp::cli::main()
}
