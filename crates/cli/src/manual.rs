//! Man pages and shell completions, made from the same definitions as `--help`.

use std::path::Path;
use std::{fs, io};

use clap::Command;
use clap_complete::Shell;

pub(crate) fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, directory, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), &name, &mut script);
        fs::create_dir_all(share.join(directory))?;
        fs::write(share.join(directory).join(file), script)?;
    }
    command = command.disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(share.join("man/man1"))?;
    pages(
        &command,
        &share.join("man/man1"),
        command.get_version().unwrap_or_default(),
    )
}

fn pages(command: &Command, directory: &Path, version: &str) -> io::Result<()> {
    let manual = clap_mangen::Man::new(command.clone()).source(format!("jbod {version}"));
    let mut page = Vec::new();
    manual.render_title(&mut page)?;
    manual.render_name_section(&mut page)?;
    manual.render_synopsis_section(&mut page)?;
    manual.render_description_section(&mut page)?;
    manual.render_options_section(&mut page)?;
    if command.has_subcommands() {
        manual.render_subcommands_section(&mut page)?;
    }
    if let Some(examples) = command.get_after_help() {
        // Unfilled, so that commands keep their lines, and with hyphens that can be pasted.
        let examples = examples
            .to_string()
            .replace('\\', r"\e")
            .replace('-', r"\-")
            .replace('\n', "\n\\&");
        page.extend(format!(".SH USAGE\n.nf\n\\&{examples}\n.fi\n").bytes());
    }
    fs::write(directory.join(manual.get_filename()), page)?;
    command
        .get_subcommands()
        .try_for_each(|subcommand| pages(subcommand, directory, version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subcommand_gets_a_page_with_its_examples() {
        let share = tempfile::tempdir().unwrap();
        let mount = Command::new("mount").after_help("Example:\n  fs mount --daemon");
        write(Command::new("fs").subcommand(mount), share.path()).unwrap();
        let read = |path| fs::read_to_string(share.path().join(path)).unwrap();
        assert!(read("man/man1/fs-mount.1").contains("\n\\&  fs mount \\-\\-daemon\n"));
        assert!(read("man/man1/fs.1").contains("fs\\-mount(1)"));
        assert!(read("bash-completion/completions/fs").contains("mount"));
    }
}
