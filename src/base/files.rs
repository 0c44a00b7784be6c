//! The user's files. An output appears whole or not at all, and never replaces an input.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError, RwLock};

use tempfile::{NamedTempFile, TempDir, TempPath};

use crate::base::caps;
use crate::base::destination::{Destination, Identity, Standard};
use crate::base::diagnostic::{Diagnostic, closest};

/// The name of an input in messages.
pub(crate) fn name(path: &Path) -> String {
    if path == Path::new("-") { "<stdin>".to_owned() } else { path.display().to_string() }
}

/// The content of an input. The path `-` is standard input.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Diagnostic> {
    let (mut bytes, most) = (Vec::new(), caps::FILE_BYTES as u64 + 1);
    let read = match path == Path::new("-") {
        true => io::stdin().take(most).read_to_end(&mut bytes),
        false => File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes)),
    };
    if read.map_err(|cause| unreadable(path, &cause))? > caps::FILE_BYTES {
        let error = format!("{} is larger than {} MiB", path.display(), caps::FILE_BYTES >> 20);
        let cure =
            "check that it is the right file; in a program, write repeated statements as a loop";
        return Err(Diagnostic::error(error).help(cure));
    }
    Ok(bytes)
}

fn unreadable(path: &Path, cause: &io::Error) -> Diagnostic {
    let error = Diagnostic::error(format!("cannot read {}: {cause}", path.display()));
    if cause.kind() != ErrorKind::NotFound {
        return error.help("pass a file that you may read, or - for standard input");
    }
    let folder = path.parent().unwrap_or(Path::new(""));
    let entries = fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    let names: Vec<_> = entries
        .take(10_000)
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect();
    let (asked, names) = (path.file_name().unwrap_or_default().to_string_lossy(), || {
        names.iter().map(String::as_str)
    });
    let extended = names().find(|name| name.strip_suffix(".pblimp") == Some(&asked));
    match extended.or_else(|| closest(&asked, names())) {
        Some(name) => error.help(format!("did you mean {}?", folder.join(name).display())),
        None => error.help("check the path; it is relative to the current folder"),
    }
}

/// The absolute path of an input, to be kept for [`OutputFile::create`]. The current folder may have changed by then.
pub(crate) fn anchored(path: &Path) -> PathBuf {
    let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

/// Whether an output is a pipe, a device or an open descriptor, so that no companion files can be written beside it.
pub(crate) fn is_stream(path: &Path) -> bool {
    path == Path::new("-") || matches!(Destination::of(path), Ok(Destination::Stream(_)))
}

/// The folders of [`scratch_folder`] that may still exist.
static SCRATCH: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
/// Whether [`OutputFile::discard_all`] was called. Files are put in place under a read lock on it.
static DISCARDED: RwLock<bool> = RwLock::new(false);

/// A folder for the files of another tool. It is removed when dropped, or by [`OutputFile::discard_all`].
pub(crate) fn scratch_folder() -> io::Result<TempDir> {
    let folder = tempfile::tempdir()?;
    let mut all = SCRATCH.lock().unwrap_or_else(PoisonError::into_inner);
    all.retain(|path| path.exists());
    all.push(folder.path().to_owned());
    Ok(folder)
}

/// A file that appears whole or not at all. Dropping it unsaved leaves the path as it was.
///
/// It is written without a name until it is complete, so a process that is killed meanwhile leaves
/// nothing behind. A pipe, a device or an open descriptor such as `/dev/stdout` is written directly.
#[derive(Debug)]
pub struct OutputFile {
    path: PathBuf,
    destination: Destination,
    writer: BufWriter<File>,
}

impl OutputFile {
    /// Waits for the outputs that are being put in place, makes all others fail, and removes the
    /// scratch folders of tools. Call it before ending the process abruptly.
    pub fn discard_all() {
        *DISCARDED.write().unwrap_or_else(PoisonError::into_inner) = true;
        let scratch = SCRATCH.lock().unwrap_or_else(PoisonError::into_inner);
        scratch.iter().for_each(|folder| _ = fs::remove_dir_all(folder));
    }

    /// Whether an output with this path would be mixed with what is printed: it is `-`, or another
    /// name of the file or pipe that standard output is open on, such as `/dev/stdout`.
    pub fn is_standard_output(path: &Path) -> bool {
        let is_same =
            |it: Destination| matches!(it, Destination::Stream(_)) && Standard::Output.is(&it);
        path == Path::new("-") || Destination::of(path).is_ok_and(is_same)
    }

    /// Opens the output at once, so that a bad path is found before the work is done. The path must not lead to one of `inputs`.
    pub fn create(path: &Path, inputs: &[PathBuf]) -> Result<Self, Diagnostic> {
        let destination = Destination::of(path).map_err(|cause| unwritable(path, &cause))?;
        let (name, identity) = (path.display(), destination.identity());
        let mut inputs = inputs.iter().map(|input| anchored(input));
        if inputs.any(|input| input.is_file() && Identity::of(&input) == identity) {
            let error =
                format!("{name} is the program itself or its data, and is never overwritten");
            return Err(Diagnostic::error(error).help("choose another name for the output"));
        }
        if let Destination::File(_) = destination
            && let Some(stream) = Standard::ALL.iter().find(|stream| stream.is(&destination))
        {
            let error = format!("{} goes to {name} too, and would be lost", stream.name());
            return Err(Diagnostic::error(error).help("give each its own file"));
        }
        let file = destination.open().map_err(|cause| unwritable(path, &cause))?;
        Ok(Self {
            path: path.to_owned(),
            destination,
            writer: BufWriter::with_capacity(1 << 16, file),
        })
    }

    /// Fails if two of the outputs lead to one file.
    pub(crate) fn refuse_shared<'a>(
        files: impl IntoIterator<Item = &'a Self>,
    ) -> Result<(), Diagnostic> {
        let mut earlier: Vec<(Identity, &Path)> = Vec::new();
        for Self { path, destination, .. } in files {
            let Some(identity) = destination.identity() else { continue };
            if let Some(&(_, other)) = earlier.iter().find(|(it, _)| *it == identity) {
                let error = match other == path {
                    true => format!("two outputs would be written to {}", path.display()),
                    false => format!(
                        "the outputs {} and {} are one file",
                        other.display(),
                        path.display()
                    ),
                };
                return Err(Diagnostic::error(error).help("give each output its own file"));
            }
            earlier.push((identity, path));
        }
        Ok(())
    }

    /// The path that it was created with.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn writer(&mut self) -> &mut (impl Write + Send + use<>) {
        &mut self.writer
    }

    /// The error for a failure of [`Self::writer`].
    pub(crate) fn failure(&self, cause: &io::Error) -> Diagnostic {
        unwritable(&self.path, cause)
    }

    /// Writes the content, and puts the file in place.
    pub fn save(mut self, content: &str) -> Result<(), Diagnostic> {
        self.writer.write_all(content.as_bytes()).map_err(|cause| self.failure(&cause))?;
        Self::finish([self])
    }

    /// Moves the files to their paths. None is moved until all have been written completely.
    pub(crate) fn finish(files: impl IntoIterator<Item = Self>) -> Result<(), Diagnostic> {
        let mut files: Vec<_> = files.into_iter().collect();
        Self::refuse_shared(&files)?;
        for file in &mut files {
            file.writer.flush().map_err(|cause| file.failure(&cause))?;
        }
        let discarded = DISCARDED.read().unwrap_or_else(PoisonError::into_inner);
        let mut complete = Vec::new();
        for file in &files {
            let Destination::File(target) = &file.destination else { continue };
            if *discarded {
                let error =
                    format!("{} is not written, as the process is ending", file.path.display());
                return Err(Diagnostic::error(error));
            }
            let named = name_beside(file.writer.get_ref(), target);
            complete.push((file, target, named.map_err(|cause| file.failure(&cause))?));
        }
        for (file, target, named) in complete {
            named.persist(target).map_err(|failed| file.failure(&failed.error))?;
        }
        Ok(())
    }
}

/// Gives a nameless file a temporary name in the folder of `target`, and the permissions of `target` if that exists.
fn name_beside(mut file: &File, target: &Path) -> io::Result<TempPath> {
    let (folder, mut builder) = (target.parent().unwrap_or(target), tempfile::Builder::new());
    builder.prefix(".pblimp-");
    let keep_permissions = |new: &File| {
        fs::metadata(target).map_or(Ok(()), |old| new.set_permissions(old.permissions()))
    };
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, linkat};
        let open = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
        let link = |name: &Path| Ok(linkat(CWD, &open, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
        keep_permissions(file)?;
        if let Ok(linked) = builder.make_in(folder, link) {
            return Ok(linked.into_temp_path());
        }
    }
    // Other systems, and file systems such as NFS, cannot link a nameless file.
    let create = |name: &Path| OpenOptions::new().write(true).create_new(true).open(name);
    let mut copy: NamedTempFile = builder.make_in(folder, create)?;
    keep_permissions(copy.as_file())?;
    file.rewind()?;
    io::copy(&mut file, copy.as_file_mut())?;
    Ok(copy.into_temp_path())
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A file that was removed cannot be linked again, which is how NFS provides a nameless one.
    #[test]
    #[cfg(unix)]
    fn a_file_that_cannot_be_linked_is_copied() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = NamedTempFile::new_in(&folder).unwrap().into_file();
        file.write_all(b"content").unwrap();
        let named = name_beside(&file, &folder.path().join("target")).unwrap();
        assert_eq!(fs::read(&named).unwrap(), b"content");
    }
}
