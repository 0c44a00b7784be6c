//! The `pblimp2prism` command.

fn main() -> std::process::ExitCode {
    pblimp::cli::main_export()
}
