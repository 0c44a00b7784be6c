//! The `pblimp-mc` command.

fn main() -> std::process::ExitCode {
    pblimp::cli::main_mc()
}
