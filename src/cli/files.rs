//! Output files. One appears whole or not at all, and never takes the place of the input.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::diagnostic::Diagnostic;

/// A file being written. Dropping it without [`Self::finish`] leaves the path as it was.
pub(super) struct OutputFile {
    path: PathBuf,
    writer: BufWriter<File>,
    /// The temporary file, and the path that it takes. A device or a pipe is written directly.
    staged: Option<(TempPath, PathBuf)>,
}

impl OutputFile {
    /// Opens the file now, so that a bad path is found before the work is done.
    pub fn create(path: &Path, input: &Path) -> Result<Self, Diagnostic> {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
        if real.is_file() && fs::canonicalize(input).is_ok_and(|input| input == real) {
            let error = Diagnostic::error(format!(
                "{} is the program itself, and is never overwritten",
                path.display()
            ));
            return Err(error.help("choose another name for the output"));
        }
        let (file, staged) = open(real).map_err(|cause| unwritable(path, &cause))?;
        Ok(Self { path: path.to_owned(), writer: BufWriter::with_capacity(1 << 16, file), staged })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn writer(&mut self) -> &mut (impl Write + Send + use<>) {
        &mut self.writer
    }

    /// The error for a failure of [`Self::writer`].
    pub fn failure(&self, cause: &io::Error) -> Diagnostic {
        unwritable(&self.path, cause)
    }

    /// Writes the whole content and finishes.
    pub fn save(mut self, content: &str) -> Result<(), Diagnostic> {
        self.writer.write_all(content.as_bytes()).map_err(|cause| self.failure(&cause))?;
        Self::finish([self])
    }

    /// Puts files in place, none before all of them are complete.
    pub fn finish(files: impl IntoIterator<Item = Self>) -> Result<(), Diagnostic> {
        let mut files: Vec<_> = files.into_iter().collect();
        for file in &mut files {
            file.writer.flush().map_err(|cause| file.failure(&cause))?;
        }
        for Self { path, staged, .. } in files {
            staged
                .map_or(Ok(()), |(temporary, real)| temporary.persist(real))
                .map_err(|failed| unwritable(&path, &failed.error))?;
        }
        Ok(())
    }
}

fn open(real: PathBuf) -> io::Result<(File, Option<(TempPath, PathBuf)>)> {
    let existing = fs::metadata(&real).ok();
    if existing.is_some() {
        // Renaming would replace even a file that the user has made read-only.
        let file = OpenOptions::new().write(true).open(&real)?;
        if !real.is_file() {
            return Ok((file, None));
        }
    }
    let folder =
        real.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
    let (file, temporary) =
        tempfile::Builder::new().prefix(".pblimp-").make_in(folder, create)?.into_parts();
    existing.map_or(Ok(()), |old| file.set_permissions(old.permissions()))?;
    Ok((file, Some((temporary, real))))
}

fn unwritable(path: &Path, cause: &io::Error) -> Diagnostic {
    Diagnostic::error(format!("cannot write {}: {cause}", path.display())).help(
        match cause.kind() {
            ErrorKind::NotFound => "its folder does not exist; create it, or choose another path",
            ErrorKind::IsADirectory => "add a file name to the path",
            ErrorKind::StorageFull => "free some space, or choose another disk",
            _ => "choose a path that you may write to",
        },
    )
}
