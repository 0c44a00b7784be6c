//! `pblimp completions` and `pblimp man`, both generated from the definitions of the commands.

use std::path::PathBuf;

use super::{Status, alone, described, export, mc, terminal};
use crate::{Diagnostics, OutputFile};

/// Print the completions for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(pblimp completions bash)
  pblimp completions fish > ~/.config/fish/conf.d/pblimp.fish
  pblimp completions zsh --command pblimp-mc > ~/.zfunc/_pblimp-mc")]
pub(super) struct Args {
    shell: clap_complete::Shell,
    /// The command to complete [default: all three for bash and fish, else pblimp]
    #[arg(long, value_parser = ["pblimp", "pblimp-mc", "pblimp2prism"])]
    command: Option<String>,
}

/// Print the man page, or write one for every command
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pblimp man | man -l -
  pblimp man --dir ~/.local/share/man/man1")]
pub(super) struct ManArgs {
    /// Write a page for every command into this folder
    #[arg(long, value_hint = clap::ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

fn commands() -> Vec<clap::Command> {
    vec![described(), alone::<mc::Args>("pblimp-mc"), alone::<export::Args>("pblimp2prism")]
}

pub(super) fn run(args: &Args) -> Result<Status, Diagnostics> {
    use clap_complete::Shell::{Bash, Fish};
    // The other shells want a file for each command.
    let wanted =
        args.command.as_deref().or((!matches!(args.shell, Bash | Fish)).then_some("pblimp"));
    let mut script = Vec::new();
    for mut command in commands()
        .into_iter()
        .filter(|command| wanted.is_none_or(|name| name == command.get_name()))
    {
        let name = command.get_name().to_owned();
        clap_complete::generate(args.shell, &mut command, name, &mut script);
    }
    terminal::print(&String::from_utf8_lossy(&script))?;
    Ok(Status::Done)
}

pub(super) fn man(args: &ManArgs) -> Result<Status, Diagnostics> {
    let page = |command: clap::Command| {
        let (man, mut text) = (clap_mangen::Man::new(command), Vec::new());
        man.render(&mut text).expect("written to memory");
        (man.get_filename(), String::from_utf8_lossy(&text).into_owned())
    };
    let Some(dir) = &args.dir else {
        terminal::print(&page(described()).1)?;
        return Ok(Status::Done);
    };
    // Signals are caught from here on, so that none can leave a page behind under its temporary name.
    super::signals::catch();
    let mut main = described().disable_help_subcommand(true);
    main.build();
    for (name, text) in main.get_subcommands().cloned().chain(commands()).map(page) {
        OutputFile::create(&dir.join(name), &[])?.save(&text)?;
    }
    Ok(Status::Done)
}
